"""Running a command through Fire, without Fire's traps.

Fire runs a command before it complains of a misspelt flag, and reads a path such as 001 as a number. So
flags are checked first, every value reaches Fire quoted, and the command's annotations convert it.
"""

import atexit
import functools
import gc
import inspect
import io
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from types import UnionType
from typing import Any, get_args, get_origin

import fire

from hdrcore._version import __version__
from hdrcore.commands import verbs
from hdrcore.errors import HdrcoreError, InputError, check_choice, suggest
from hdrcore.memory import share_heap

_FLAG = re.compile(r"--[^-].*|-[a-zA-Z](=.*)?", re.DOTALL)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line. An error ends it with one message and a non-zero status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # The process is ours, not a host program's.
        _set_up_process()
    commands = {name: getattr(verbs, name) for name in verbs.__all__}
    try:
        if words == ["--version"]:
            print(__version__)
        elif not words or _asks_for_help(words, commands.get(words[0])):
            print(_help(commands, words[0] if words and words[0] in commands else None))
        else:
            check_choice("command", words[0], commands)
            command = commands[words[0]]
            fire.Fire(_converting(command), _quoted(command, words[1:]), f"hdrcore {words[0]}")
    except HdrcoreError as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("out of memory; set --memory to what is free, or try --bin or a larger --voxel", 1)
    except KeyboardInterrupt:
        _fail("interrupted", 130)


def _set_up_process() -> None:
    share_heap()
    # The libraries' many objects live until the end, so sweeping them again and again only delays.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A path's accents must not fail in an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")


def _fail(message: str, status: int) -> None:
    print(f"hdrcore: error: {message}", file=sys.stderr)
    sys.exit(status)


def _letters(command: Callable[..., None]) -> dict[str, str]:
    """Return the flags that one letter stands for: those whose first letter is theirs alone among their kind."""
    parameters = inspect.signature(command).parameters.values()
    letters: dict[str, str] = {}
    for names in (
        [p.name for p in parameters if p.kind is p.KEYWORD_ONLY],
        [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY and p.default is not p.empty],
    ):
        letters |= {name[0]: name for name in names if [other[0] for other in names].count(name[0]) == 1}
    return letters


def _asks_for_help(words: list[str], command: Callable[..., None] | None) -> bool:
    """Whether help is wanted. With a value after it, -h may stand for a flag."""
    after = [following for word, following in zip(words, [*words[1:], "-"], strict=True) if word == "-h"]
    return "--help" in words or any(word[:1] == "-" or not command or "h" not in _letters(command) for word in after)


def _help(commands: dict[str, Callable[..., None]], name: str | None) -> str:
    """Return Fire's help, which Fire itself would send to a pager or to standard error."""
    trace = fire.trace.FireTrace(commands, name=f"hdrcore {name}" if name else "hdrcore")
    text = fire.helptext.HelpText(commands[name] if name else commands, trace)
    letters = _letters(commands[name]) if name else {}
    text = re.sub(r"-(\w), (--(\w+))", lambda found: found[0 if letters.get(found[1]) == found[3] else 2], text)
    return re.sub(r"\n +(Type: .*|Default: None)", "", text).replace(f"'hdrcore {name}'", f"hdrcore {name}")


def _quoted(command: Callable[..., None], words: list[str]) -> list[str]:
    """Check a command's words, and return them as `--name='value'`."""
    given: dict[str, str] = {}
    positional = []
    while words:
        word = words.pop(0)
        if _FLAG.fullmatch(word):
            name, value = _read_flag(command, word, words)
            given[name] = value
        else:
            positional.append(word)
    surplus = _assign_positional(command, positional, given)
    _check_required(command, given)
    return [*map(repr, surplus), *(f"--{key}={value!r}" for key, value in given.items())]


def _read_flag(command: Callable[..., None], word: str, following: list[str]) -> tuple[str, str]:
    """Return the parameter that a flag sets, and its value. A value that is a word of its own leaves `following`."""
    parameters = inspect.signature(command).parameters
    flag, equals, value = word.partition("=")
    name = flag.lstrip("-").replace("-", "_")
    name = _letters(command).get(name, name)
    if name not in parameters:
        negated = parameters.get(re.sub("^no_?", "", name))
        if negated and negated.annotation is bool and not equals:
            return negated.name, "false"
        raise InputError(f"unknown flag {flag}; {suggest(flag, map(_as_flag, parameters))}")
    if not equals:
        value = _take_value(parameters[name], following)
    if not value:
        raise InputError(f"{flag} needs a value")
    return name, value


def _take_value(parameter: inspect.Parameter, following: list[str]) -> str:
    """Take a flag's value from the words after it. A switch needs none; any other flag gets "" if there is none."""
    if parameter.annotation is bool:
        return following.pop(0) if following and following[0].lower() in ("true", "false") else "true"
    return following.pop(0) if following and not _FLAG.fullmatch(following[0]) else ""


def _assign_positional(command: Callable[..., None], words: list[str], given: dict[str, str]) -> list[str]:
    """Enter words into `given` for the parameters that no flag has set. Return those that are left for `*args`."""
    parameters = inspect.signature(command).parameters
    unset = [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD and key not in given]
    variadic = _variadic(parameters)
    if variadic in given:
        words = [*words, given.pop(variadic)]
    surplus = words[len(unset) :]
    if surplus and not variadic:
        raise InputError(f"unexpected argument {surplus[0]!r}; see hdrcore {command.__name__} --help")
    given.update(zip(unset, words, strict=False))
    return surplus


def _check_required(command: Callable[..., None], given: dict[str, str]) -> None:
    parameters = inspect.signature(command).parameters
    for key, parameter in parameters.items():
        if key not in given and parameter.default is parameter.empty and key != _variadic(parameters):
            missing = key.upper() if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else _as_flag(key)
            raise InputError(f"{missing} is missing; see hdrcore {command.__name__} --help")


def _variadic(parameters: Mapping[str, inspect.Parameter]) -> str | None:
    """Return the name of a command's `*args`, if it has them."""
    return next((key for key, parameter in parameters.items() if parameter.kind is parameter.VAR_POSITIONAL), None)


def _as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _converting(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command, taking text for each argument."""
    signature = inspect.signature(command)

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        bound = signature.bind(*args, **kwargs)
        for key, value in bound.arguments.items():
            kind = signature.parameters[key].annotation
            if key == _variadic(signature.parameters):
                bound.arguments[key] = tuple(map(kind, value))
            else:
                bound.arguments[key] = _convert(key, value, kind)
        command(*bound.args, **bound.kwargs)

    return run


def _convert(name: str, text: Any, kind: Any) -> Any:
    if not isinstance(text, str):
        return text
    if get_origin(kind) is UnionType:
        kind = get_args(kind)[0]
    if get_origin(kind) in (tuple, Sequence):
        return tuple(
            _convert(name, part, get_args(kind)[0]) for part in re.split(r"[,\s]+|(?<=\d)x(?=\d)", text.strip("()[] "))
        )
    try:
        return {"true": True, "false": False, "1": True, "0": False}[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise InputError(f"{_as_flag(name)} takes {wanted}, not {text!r}") from None
