"""The kernel that turns learned offsets into weights."""
