"""Reading a formula: the columns that it names, its random intercepts, and its fixed part.

formulaic takes a column's name for Python, so each is given to it under a plain stand-in.
"""

import re
from collections.abc import Callable
from typing import Any, TypeVar

from gpufc.errors import InputError

Value = TypeVar("Value")
_WORD = re.compile(
    r"""`(?P<ticked>[^`]+)` | \bQ\(\s*(?P<mark>['"])(?P<quoted>.+?)(?P=mark)\s*\)
    | '[^']*' | "[^"]*" | (?<![\w.])\d[\w.]* | (?<![\w.])(?P<bare>[^\W\d][\w.]*)""",
    re.VERBOSE,
)
_LEFT_SIDE = re.compile(r"""^(?:`[^`]*`|[^`'"~])*~""")
_STAND_IN = re.compile(r"\b_column(\d+)_\b")
_RANDOM_TERM = re.compile(r"\+?\s*(?<![\w(])\(([^()|]*)\|((?:[^()]|\([^()]*\))*)\)")
_PYTHON = ("True", "False", "None", "and", "or", "not", "if", "else", "in", "is")
_CODINGS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")  # as C()'s second argument


class Formula:
    """`fixed` is its text with stand-ins, and without the random terms."""

    def __init__(self, text: str) -> None:
        self.text, self.columns = text, list[str]()
        self.groupings: list[tuple[str, ...]] = []  # the columns of each random intercept
        self.left_side = left[0][:-1].strip("` ") if (left := _LEFT_SIDE.match(text)) else ""
        coded = self.with_stand_ins(_LEFT_SIDE.sub("", text), may_add=True)
        fixed = _RANDOM_TERM.sub(self._take_random_term, coded).strip().removeprefix("+")
        self.fixed = self._checked(fixed or ("1" if self.groupings else ""))
        self.fixed_columns = self.columns_in(self.fixed)

    def with_stand_ins(self, text: str, may_add: bool = False) -> str:
        def stand_in(name: str) -> str:
            if may_add and name not in self.columns:
                self.columns.append(name)
            alike = [column for column in self.columns if column.casefold() == name.casefold()]
            return (
                self.stand_in(self.columns.index(name if name in alike else alike[0]))
                if alike
                else name
            )

        def replaced(match: re.Match[str]) -> str:
            if name := match["ticked"] or match["quoted"]:
                return stand_in(name)
            word, before, after = match["bare"], text[: match.start()], text[match.end() :]
            if not word or word in _PYTHON or word.startswith(("np.", "contr.")):
                return match[0]
            if re.match(r"\s*=(?!=)", after) or (word in _CODINGS and before.rstrip()[-1:] == ","):
                return word
            if not after.lstrip().startswith("("):
                return stand_in(word)
            column, _, method = word.rpartition(".")  # as in age.mean()
            return f"{stand_in(column)}.{method}" if column else word

        return _WORD.sub(replaced, text)

    @staticmethod
    def stand_in(number: int) -> str:
        return f"_column{number}_"

    def with_names(self, text: str) -> str:
        return _STAND_IN.sub(lambda match: self.columns[int(match[1])], text)

    def columns_in(self, text: str) -> list[str]:
        return [self.columns[int(number)] for number in dict.fromkeys(_STAND_IN.findall(text))]

    def explained(self, step: Callable[[], Value]) -> Value:
        """Return the outcome of a call to formulaic, or say why there is none."""
        try:
            return step()
        except Exception as error:  # it evaluates the terms, which can raise anything
            cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().partition("\n")[0].rstrip(".")
            raise self._unusable(
                f"{self.with_names(cause)}. Write it as 'age + C(sex) + mean_fd', with backticks "
                "around a name that has spaces or signs."
            ) from None

    def _unusable(self, why: str) -> InputError:
        return InputError(f"The formula '{self.text}' cannot be used: {why}")

    def _take_random_term(self, match: re.Match[str]) -> str:
        written, groups = self.with_names(match[0].lstrip("+ ")), match[2]
        if match[1].strip() != "1" or groups.startswith("|"):
            raise self._unusable(
                f"{written} is no random intercept, and gpufc fits only those, as (1|COLUMN). "
                "Where people have their own slopes, leave the random terms out: the errors then "
                "come from each person's, or each --family's, own data, which allows for that."
            )
        if re.sub(r"[\s:/()]|\bC\b", "", _STAND_IN.sub("", groups)) or not self.columns_in(groups):
            raise self._unusable(f"{written} has no groups. Write (1|a), (1|a:b) or (1|a/b).")
        parts = groups.split("/")
        for count in range(1, len(parts) + 1):
            self.groupings.append(tuple(self.columns_in(" ".join(parts[:count]))))
        return ""

    def _checked(self, fixed: str) -> str:
        """Refuse what formulaic would drop in silence. Within a function, ^ becomes a power."""
        from formulaic.parser.algos import tokenize

        tokens: list[Any] = self.explained(lambda: list(tokenize(fixed)))
        words = ["", "", "", *(token.token for token in tokens), ""]
        for at, word in enumerate(words[3:-1], 3):
            is_bracketed = words[at - 1] == ")" and words[at - 3] == "("
            base = words[at - 2] if is_bracketed else words[at - 1]
            is_power = word in ("^", "**") and base != ")"
            if (is_power or (word in (":", "*") and base == words[at + 1])) and base:
                name, power = self.with_names(base), words[at + 1] if is_power else 2
                raise self._unusable(
                    f"there, '{word}' makes interactions, and that of {name} with itself is only "
                    f"{name}. For its power, write I({name}**{power})."
                )
            if word == "|":
                raise self._unusable("a random intercept needs its own brackets, as (1|COLUMN).")
        for token in tokens:
            if token.kind is token.Kind.PYTHON:
                fixed = fixed.replace(token.token, token.token.replace("^", "**"))
        return fixed
