"""The ``gpujax-web`` command, for batch jobs."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from gpujax_web.backends import interrupts
from gpujax_web.cli.parser import parser_of_all


def main(argv: Sequence[str] | None = None) -> int:
    args = parser_of_all().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            with interrupts.never_lost():
                import matplotlib

                matplotlib.use("agg")
                args.run(args)
        except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
            print(f"gpujax-web: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            resume = " The same command resumes from the store." * bool(
                getattr(args, "store", None)
            )
            print(f"Interrupted.{resume}", file=sys.stderr)
            return 130
    return 0
