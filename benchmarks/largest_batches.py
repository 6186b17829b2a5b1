"""The suite `batches` with its costliest cells too. It takes about half an hour."""

import batches


def run(quick: bool = False) -> list[dict]:
    return batches.run(quick, largest=True)
