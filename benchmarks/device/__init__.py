"""Prove and time the losses on one device, with only the packages that come with a usual torch install."""
