"""The stack of the corrected gathers, as SEG-Y and in the report."""
