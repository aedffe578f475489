"""`Frozen`: a fitted model that a comparison must not fit again."""

from typing import Any

from survlgd.models.interface import Fitted


class Frozen:
    """A fitted model that takes part in `compare` as it is, and is never refitted.

    Any other use goes to the model inside.

    Args:
        model: a fitted model.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> last_year = survlgd.Cox().fit(book.rewind("2023-12-31"))
        >>> sorted(survlgd.compare(book, [survlgd.Frozen(last_year), "cox"]).models)
        ['cox', 'frozen cox']
    """

    def __init__(self, model: Any) -> None:
        self.model = Fitted(model, "Frozen").model

    @property
    def name(self) -> str:
        """The name of the model inside, after "frozen"."""
        return f"frozen {self.model.name}"

    def fit(self, book: Any, y: None = None) -> "Frozen":
        """Learns nothing.

        Args:
            book: not used.
            y: not used. It is there for scikit-learn.

        Returns:
            The frozen model itself.
        """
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
