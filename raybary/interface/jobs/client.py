"""A Ray cluster's Jobs API, with quick and clear failures."""

import asyncio
import json
import logging
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp
import requests
from ray.exceptions import RuntimeEnvSetupError
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient

from raybary.errors import InputError, RunError
from raybary.interface.jobs.bundle import ENTRY_MODULE, Uploads, write_bundle
from raybary.interface.jobs.entry import PYTHON
from raybary.interface.jobs.requirements import missing_requirements, sparing_the_rest
from raybary.owners import ray_internals
from raybary.owners.embedded import environment
from raybary.storage.filesystem import redact

Show = Callable[[str], object]
CONNECT_SECONDS = 5
_POLL_SECONDS = 0.2
_INSTALL_SECONDS = 1800


class JobClient:
    def __init__(self, address: str) -> None:
        address = (address if "://" in address else f"http://{address}").rstrip("/")
        self.label = redact(address)
        for name in ("ray", "ray.dashboard.modules.dashboard_sdk", "ray.dashboard.modules.job.sdk"):  # each has a level
            logging.getLogger(name).setLevel(logging.ERROR)
        try:
            requests.get(f"{address}/api/version", timeout=CONNECT_SECONDS)  # Ray's client has no time limit
            with environment(RAY_API_SERVER_ADDRESS=address):  # or RAY_ADDRESS would win over the argument
                self._client = JobSubmissionClient(address)
        except ray_internals.token_errors():
            raise InputError(
                f"The cluster at {self.label} did not accept this token. Set RAY_AUTH_TOKEN to the cluster's "
                "(`ray get-auth-token` prints it on the head), or RAY_AUTH_MODE=disabled if it has none."
            ) from None
        except (OSError, RuntimeError, KeyError, ValueError):
            raise InputError(
                f"No Ray dashboard answers at {self.label}. Check that the cluster is up, and give its dashboard's "
                "address, usually http://HEAD:8265."
            ) from None

    def submit(
        self, arguments: Sequence[str], variables: dict[str, str], uploads: Uploads, title: str, say: Show
    ) -> str:
        """Start `raybary ARGUMENTS` on the cluster, and return the job's id."""
        with tempfile.TemporaryDirectory(prefix="raybary-") as folder:
            bundle = Path(folder, "job.zip")
            write_bundle(bundle, arguments, variables, uploads)
            cluster, names = (
                self._inventory(bundle),
                [f"raybary {arguments[0]}", *arguments, *uploads.files, *uploads.imports()],
            )
            missing = missing_requirements(cluster["python"], cluster["packages"], names)
            if missing:
                say(f"The job will first install {' '.join(missing)}")
            lines = sparing_the_rest(missing, cluster["packages"], cluster["requires"], names, say)
            return self._start("run", bundle, lines, redact(title).strip())

    def follow(self, job: str, show: Show) -> int:
        """Show the job's log as it grows, and return the command's exit status."""

        async def stream() -> None:
            async for text in self._client.tail_job_logs(job):
                show(text)

        with self._talking(f" Job {job} may still be running: see `ray job status {job}`."):
            asyncio.run(stream())
            details = self._wait(job)
        if details.status == JobStatus.SUCCEEDED:
            return 0
        if details.driver_exit_code in (1, 2):  # the log has the command's own message
            return details.driver_exit_code
        reason = (details.message or "").partition(", last available logs")[0].strip()
        ending = "was stopped" if details.status == JobStatus.STOPPED else f"failed: {reason.rstrip('.')}"
        raise RunError(f"Job {job} {ending}. Submit the same command again to resume it.")

    def _inventory(self, bundle: Path) -> dict[str, Any]:
        """The cluster's `python`, its `packages` and what each `requires`, from a short job that is then deleted."""
        job = self._start("inventory", bundle, [], "raybary: list the installed packages")
        with self._talking():
            details = self._wait(job)
            log = self._client.get_job_logs(job)
            self._client.delete_job(job)
        lines = [line for line in log.splitlines() if line.startswith('{"python"')]
        if not lines:
            raise RunError(f"The cluster at {self.label} could not run a job: {details.message}")
        return json.loads(lines[-1])

    def _start(self, action: str, bundle: Path, requirements: Sequence[str], title: str) -> str:
        # As a variable, the hook reaches the job's supervisor too, which `worker_process_setup_hook` does not.
        hook = {ray_internals.setup_hook_variable(): f"{ENTRY_MODULE}.set_up"}
        needs: dict[str, Any] = {"working_dir": str(bundle), "env_vars": hook}
        if requirements:
            needs |= {"pip": list(requirements), "config": {"setup_timeout_seconds": _INSTALL_SECONDS}}
        entrypoint = f'"${PYTHON}" -m {ENTRY_MODULE} {action}'
        submit = partial(self._client.submit_job, entrypoint=entrypoint, metadata={"job_name": title})
        with self._talking():
            with suppress(RuntimeEnvSetupError):
                return submit(runtime_env=dict(needs))
            # Older clients can upload only a folder, from which they leave out what a .gitignore names.
            shutil.unpack_archive(bundle, folder := bundle.with_suffix(""))
            with environment(RAY_RUNTIME_ENV_IGNORE_GITIGNORE="1"):
                return submit(runtime_env=needs | {"working_dir": str(folder)})

    def _wait(self, job: str) -> JobDetails:
        while not (details := self._client.get_job_info(job)).status.is_terminal():
            time.sleep(_POLL_SECONDS)
        return details

    @contextmanager
    def _talking(self, advice: str = "") -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, aiohttp.ClientError) as error:
            reason = redact(str(error)).rstrip(".")
            raise RunError(f"A request to the cluster at {self.label} failed: {reason}.{advice}") from None
