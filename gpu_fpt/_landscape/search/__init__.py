"""Searches the landscape for narrow features, such as thin barriers and small targets.

Up to three dimensions it bounds the fields over boxes. Above that it probes along lines.
"""
