"""The patterns of `input.topic`, which take fields from a message's MQTT topic."""

import re

_NAME = re.compile(r"\{([^{}]*)\}")


class TopicPattern:
    """An MQTT filter in which `{name}` stands for a level, or for part of one. Raises `ValueError`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = _NAME.findall(text)
        levels = text.split("/")
        self.filter = ["+" if "{" in level else level for level in levels]
        """The levels of the subscription that brings these topics."""
        has_rest = levels[-1] == "#"
        if not self.names or len(set(self.names)) < len(self.names):
            raise ValueError(f'topic {text!r:.80} must name each field once, as "site/{{track}}/{{sensor}}"')
        self._pattern = re.compile(
            "/".join(map(self._level, levels[: len(levels) - has_rest])) + "(?:/.*)?" * has_rest, re.DOTALL
        )

    def fields(self, topic: str) -> dict[str, str] | None:
        """None if the topic does not fit."""
        match = self._pattern.fullmatch(topic)
        return match and dict(zip(self.names, match.groups(), strict=True))

    def _level(self, level: str) -> str:
        if level == "+":
            return "[^/]*"
        literals = _NAME.split(level)[::2]
        if re.search("[{}+#]", "".join(literals)) or "" in literals[1:-1]:
            raise ValueError(
                f"topic {self.text!r:.80} cannot have the level {level!r:.40}: a wildcard fills a whole "
                "level, # comes last, and two names need text between them"
            )
        # Each name but the last ends at the first fit, and never tries another: no topic can make it slow.
        first, *others = map(re.escape, literals)
        inner = "".join(f"(?>([^/]+?){literal})" for literal in others[:-1])
        return first + inner + "".join(f"([^/]+){literal}" for literal in others[-1:])
