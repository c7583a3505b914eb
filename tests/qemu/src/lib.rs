//! Debian guests under software emulation.
