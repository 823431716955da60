"""The review page: a Bokeh server over a finished run."""
