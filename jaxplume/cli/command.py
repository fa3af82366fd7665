"""What all commands share: they take a job file in place of options, and their results hold the job."""

from functools import partial
from pathlib import Path
from typing import Any

import tomli_w
from typer.core import TyperCommand

from jaxplume.cli.job_file import JobFile
from jaxplume.cli.job_keys import keys_of
from jaxplume.cli.settings import Settings, as_written, overridden, paths_in
from jaxplume.io.errors import InputError, setting
from jaxplume.io.results.provenance import Provenance, current_provenance, seen_from, way_between

_NOT_STORED = ("out", "scheduler")
"""They change no number. A job that is run again must not replace the first result, and an address is private."""


class JobCommand(TyperCommand):
    """A command whose options come from its flags, and then from a job file among its arguments."""

    _settings: Settings
    _folder: Path

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, others, given = self.make_parser(ctx).parse_args(list(args))
        for each in given:  # An option that takes one value would silently keep only the last of two.
            if given.count(each) > 1 and not each.multiple and not getattr(each, "is_flag", True):
                raise InputError(f"{each.opts[0]} is given twice, and takes one value. Give it once.")
        keys = keys_of(self)
        for key in (key for key in keys.values() if key.is_argument):
            words = values.get(key.parameter.name)
            others += [words] if isinstance(words, str) else words if isinstance(words, list | tuple) else []
        jobs = [word for word in others if word.lower().endswith(".toml")]
        if len(jobs) > 1:
            raise InputError(f"{' and '.join(jobs)} are both job files. Give one.")
        rest = super().parse_args(ctx, [word for word in args if word not in jobs])
        flags = {
            name: ctx.params[key.parameter.name]
            for name, key in keys.items()
            if (ctx.params[key.parameter.name] if key.is_argument else key.parameter in given)
        }
        from_file = JobFile(Path(jobs[0]), ctx, flags).settings() if jobs else {}
        self._settings = overridden(from_file, flags, keys)
        self._folder = Path(jobs[0]).parent if jobs else Path()
        return rest

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[JOB.toml]", *super().collect_usage_pieces(ctx)]

    def invoke(self, ctx: Any) -> Any:
        keys = keys_of(self)
        ctx.params |= {keys[name].parameter.name: value for name, value in self._settings.items()}
        with setting(current_provenance, self._provenance(ctx)):
            return super().invoke(ctx)

    def _provenance(self, context: Any) -> Provenance:
        keys = keys_of(self)
        stored = {name: value for name, value in self._settings.items() if name not in _NOT_STORED}
        job = tomli_w.dumps(as_written(stored, keys, partial(seen_from, self._folder)))
        out = self._settings.get("out") or context.params.get("out")
        outputs = keys["out"].paths(out) if out else []
        folders = [path if keys["out"].form == "DIR" else path.parent for path in outputs]
        ways_back = dict.fromkeys(way_between(folder, self._folder).as_posix() for folder in folders)
        made = Provenance(self.name or "", job, self._folder, list(ways_back))
        made.add_inputs(paths_in(stored, keys))
        return made
