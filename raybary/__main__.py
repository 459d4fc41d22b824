from raybary.cli import main

main(prog_name="raybary")
