"""`Frozen`: a fitted model that a comparison must not fit again."""

from typing import Any

from survlgd.models.interface import Fitted


class Frozen:
    """Takes part in `compare` as it is. Any other use goes to the model inside.

    Examples:
        >>> survlgd.compare(book, [survlgd.Frozen(survlgd.load_model("last_year.json")), "cox"])
    """

    def __init__(self, model: Any) -> None:
        self.model = Fitted(model, "Frozen").model

    @property
    def name(self) -> str:
        return f"frozen {self.model.name}"

    def fit(self, book: Any, y: None = None) -> "Frozen":
        """Learns nothing."""
        return self

    def __sklearn_clone__(self) -> "Frozen":
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "model" or name.startswith("_"):  # pickling asks before there is a model
            raise AttributeError(name)
        return getattr(self.model, name)

    def __repr__(self) -> str:
        return f"Frozen({self.model!r})"


def thawed(model: Any) -> Any:
    return model.model if isinstance(model, Frozen) else model
