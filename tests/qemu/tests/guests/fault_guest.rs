//! A guest that has learned a plan, and can be made to meet a fault: see `guest/fault`.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Boot, Guest, GuestKernel, VirtualMachine};
use std::sync::{Arc, Mutex, PoisonError, Weak};

/// Read in the learning boot only, so it is planned and not needed.
pub const PLANNED: &str = "/srv/planned";
/// Read only in the boot after the fault.
const NEW: &str = "/srv/new";

pub struct FaultGuest {
    pub machine: VirtualMachine,
    /// Tests that overlap share one learning boot.
    _original: Arc<VirtualMachine>,
}

fn learned() -> Result<VirtualMachine> {
    let machine = Guest::new(GuestKernel::V6_12)
        .fault_points()
        .spare_disk()
        .prepare("mkdir /srv/slow")
        .file(PLANNED, data(512))
        .file(NEW, data(8))
        .build()?;
    assert_healthy(&machine.boot_with(&format!("guest.read={PLANNED}"), "true")?);
    Ok(machine)
}

impl FaultGuest {
    pub fn new() -> Result<Self> {
        static SHARED: Mutex<Weak<VirtualMachine>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        let original = shared.upgrade().map_or_else(|| learned().map(Arc::new), Ok)?;
        *shared = Arc::downgrade(&original);
        drop(shared);
        Ok(Self { machine: original.copy()?, _original: original })
    }

    /// See [`VirtualMachine::expect_warnings`].
    pub fn expect_warnings(&self, parts: &[&'static str]) -> &Self {
        self.machine.expect_warnings(parts);
        self
    }

    /// A boot in which `action` is done at `point`, and which must be none the worse for it.
    pub fn boot_with_fault(&self, point: &str, action: &str) -> Result<Boot> {
        self.boot(&format!("guest.fault={point}:{action}"), "test -s /run/fault")
    }

    pub fn boot(&self, arguments: &str, script: &str) -> Result<Boot> {
        self.machine.boot_with(arguments, script).inspect(assert_healthy)
    }

    /// An ordinary boot, which must learn something new.
    pub fn assert_learns_again(&self) -> Result<Boot> {
        let boot = self.boot(&format!("guest.read={NEW}"), SHOW)?;
        assert!(ShownPlan::parse(&boot.output)?.has(NEW), "it learned nothing\n{boot}");
        Ok(boot)
    }

    /// The same, and it must have had a plan.
    pub fn assert_recovers(&self) -> Result<()> {
        assert_prefetched(&self.assert_learns_again()?, "io_uring")
    }
}
