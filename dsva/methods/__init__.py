"""One package per method: gathers, a start and settings in; a model and diagnostics out."""
