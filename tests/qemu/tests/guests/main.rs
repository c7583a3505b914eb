//! Real boots of Debian guests. Tests marked `ignore` do not fit CI: `scripts/test --all`.

mod bad_disks;
mod baking;
mod boot_loop;
mod checks;
mod clouds;
mod end_of_boot;
mod extras;
mod fault_guest;
mod faults;
mod forgetting;
mod generators;
mod inits;
mod interruptions;
mod layouts;
mod memory;
mod narrowing;
mod odd_machines;
mod package;
mod platforms;
mod recovery;
mod release;
mod servers;
mod stacks;
