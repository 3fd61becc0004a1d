"""Answers and results as the public functions return them: in a notebook, they show pictures."""

from collections.abc import Mapping
from tempfile import TemporaryDirectory
from typing import Any, Self

from ecotone.results import result as stored
from ecotone.results.answer import Files, store
from ecotone.results.folder import Folder, Json, PathLike


class Answer(Json):
    """The content of an answer's JSON. Its pictures are drawn from its `files`."""

    command: str
    files: Files

    def _repr_html_(self) -> str:
        from ecotone.pages.report import excerpt  # only now, since Matplotlib is slow to load

        with TemporaryDirectory() as path, Folder(path, self.command, [], False) as folder:
            store(self.files, folder)
            return excerpt(folder)


def answer_of(command: str, content: Mapping[str, Any], files: Files) -> Answer:
    answer = Answer(content)
    answer.command, answer.files = command, files
    return answer


class Result(stored.Result):
    __doc__ = stored.Result.__doc__

    @classmethod
    def of(cls, data: stored.Result) -> Self:
        result = cls.__new__(cls)
        vars(result).update(vars(data))
        return result

    def _repr_html_(self) -> str:
        from ecotone.pages.commands.run import result_blocks
        from ecotone.pages.page import still

        with TemporaryDirectory() as path, Folder(path, "run", [], False) as folder:
            return still(folder, result_blocks(self, {}))


def open_run(folder: PathLike, *, comm: Any = None) -> Result:
    """The results in a run's folder, whether or not the run has finished.

    Its `functions` are shared by the ranks of `comm`, by default all.
    """
    return Result.of(stored.read_run(folder, comm))
