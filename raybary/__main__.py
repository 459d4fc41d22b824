from raybary.interface.cli import main

main(prog_name="raybary")
