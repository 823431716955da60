"""Trace processing that methods share: filters, gain, mutes, NMO and scans."""
