//! The desktop boot on modelled disks.
