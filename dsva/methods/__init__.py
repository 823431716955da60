"""The methods of velocity analysis, one package each."""
