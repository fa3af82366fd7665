"""What all commands share: they take a job file in place of options, and their results hold the job."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w
from typer.core import TyperCommand

from jaxplume.cli.job_file import JobFile
from jaxplume.cli.job_keys import keys_of
from jaxplume.cli.jobs import Call, asked_calls, run_calls
from jaxplume.cli.settings import SCENARIO, Case, Settings, as_written, cases, narrowed, paths_in, with_flags
from jaxplume.cli.terminal import say
from jaxplume.io.errors import InputError, quoted, setting
from jaxplume.io.results.provenance import Provenance, current_provenance, seen_from, way_between
from jaxplume.io.text.lines import code_page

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
        with setting(code_page, flags.get("encoding")):
            from_file = JobFile(Path(jobs[0]), ctx, flags).settings() if jobs else Settings()
        self._settings = narrowed(with_flags(from_file, flags, keys), keys)
        self._folder = Path(jobs[0]).parent if jobs else Path()
        return rest

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[JOB.toml]", *super().collect_usage_pieces(ctx)]

    def invoke(self, ctx: Any) -> None:
        """Call the command for each pollutant in each scenario. Then run the studies that it has asked for, as one."""
        calls: dict[str | None, dict[str | None, Call]] = {}
        defaults = dict(ctx.params)
        with setting(current_provenance, self._provenance(ctx)):
            for case in cases(self._settings, keys_of(self)):
                for call in self._calls_of(case, ctx, defaults):
                    calls.setdefault(case.pollutant, {})[case.scenario] = call
            if calls:
                run_calls(calls)

    def _calls_of(self, case: Case, context: Any, defaults: dict[str, Any]) -> list[Call]:
        keys = keys_of(self)
        values = case.values | ({SCENARIO: list(self._settings.scenarios)} if SCENARIO in keys else {})
        context.params = defaults | {keys[name].parameter.name: value for name, value in values.items()}
        names = " in ".join(quoted(name) for name in (case.pollutant, case.scenario) if name is not None)
        if names and self.name == "check":
            say(f"For {names}:")
        calls: list[Call] = []
        try:
            with setting(asked_calls, calls):
                super().invoke(context)
        except InputError as error:
            raise InputError(f"For {names}: {error}" if case.pollutant and self.name != "check" else error) from None
        return calls

    def _provenance(self, context: Any) -> Provenance:
        keys = keys_of(self)
        values = self._settings.values
        stored = replace(self._settings, values={name: values[name] for name in values if name not in _NOT_STORED})
        job = tomli_w.dumps(as_written(stored, keys, partial(seen_from, self._folder)))
        out = values.get("out") or context.params.get("out")
        outputs = paths_in(Settings({"out": out}), keys) if out else []
        folders = [path if keys["out"].form == "DIR" else path.parent for path in outputs]
        ways_back = dict.fromkeys(way_between(folder, self._folder).as_posix() for folder in folders)
        return Provenance(self.name or "", job, self._folder, list(ways_back), named=paths_in(stored, keys))
