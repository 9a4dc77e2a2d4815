"""The command line: arguments, progress lines, signals and exit statuses."""

import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from hpcocp.cli.signals import StopRequest
from hpcocp.errors import HpcocpError, HpcocpWarning, InputError
from hpcocp.startup import start_petsc

FAILED, BAD_INPUT = 1, 2
ONLY_PRINTING = ("check", "examples")  # commands whose copies do each other no harm


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit status. Collective."""
    # These must precede the slow imports: libraries read their variables once, and a signal may come early.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    stop = StopRequest()
    gc.disable()  # the imports leave nothing to collect, and searching them takes a tenth of a small run
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    from mpi4py import MPI

    from hpcocp.cli.arguments import parse_arguments
    from hpcocp.parallel.abort import abort_all

    comm = MPI.COMM_WORLD
    try:
        options = parse_arguments(sys.argv[1:] if arguments is None else arguments, quiet=comm.rank > 0)
        if options.command not in ONLY_PRINTING:
            _refuse_independent_copies(comm.size)
        start_petsc()
        from hpcocp.cli import commands

        gc.freeze()
        gc.enable()
        if options.command not in commands.STOPPABLE:
            stop.restore_defaults()
        with warnings.catch_warnings(action="ignore", category=HpcocpWarning):  # the verdict has them
            status = commands.COMMANDS[options.command](options, comm, stop)
    except SystemExit as request:  # from --help, for example
        status = int(request.code or 0)
    except HpcocpError as error:
        if comm.rank == 0:
            print(f"hpcocp: {error}", file=sys.stderr, flush=True)
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
    except BaseException as error:
        out_of_memory = f"hpcocp: rank {comm.rank} ran out of memory; lower solver.max_dofs or use more nodes\n"
        message = out_of_memory if isinstance(error, MemoryError) else traceback.format_exc()
        if comm.size > 1:  # only this rank may know, and the others would wait for it for ever
            abort_all(comm, FAILED, message)
        sys.stderr.write(message)
        return FAILED
    comm.Barrier()  # a launcher may end all ranks once one has left
    return status


def _refuse_independent_copies(ranks: int) -> None:
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    # Under mpirun, the step's tasks are its helpers, one per node. Under --pty, only one task has the terminal.
    is_meant = "MPI_LOCALNRANKS" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ
    is_meant |= "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, (0, 1, 2)))
    if ranks == 1 and tasks.isdigit() and int(tasks) > 1 and not is_meant:
        if os.environ.get("SLURM_PROCID", "0") != "0":
            raise SystemExit(BAD_INPUT)
        raise InputError(
            f"srun started {tasks} independent copies, not one MPI job. Use `srun --mpi=pmi2`, "
            "or the plugin of your MPI from `srun --mpi=list`, or mpirun"
        )
