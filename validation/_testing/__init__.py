"""The pytest plugin. It loads in every test suite, so this file imports nothing."""
