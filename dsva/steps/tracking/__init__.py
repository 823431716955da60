"""Following the primaries from cell to cell, between the sites at which they were chosen."""
