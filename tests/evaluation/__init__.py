import tests.files  # noqa: F401
