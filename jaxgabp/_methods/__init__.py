"""The iterations, written once against the interfaces in `_layouts.base`."""
