"""The steps before and after the methods, one package for each."""
