//! The disk under a real file system.

use slowdisk::{DiskModel, DiskOptions, Image, SlowDisk};
use std::fs;
use std::path::Path;
use std::process::Command;

#[test]
fn a_file_survives_in_a_snapshot_and_is_read_cold_from_the_model() -> anyhow::Result<()> {
    if let Err(error) = slowdisk::private_mounts() {
        assert!(std::env::var_os("CI").is_none(), "{error:#}");
        eprintln!("SKIPPED: {error:#}");
        return Ok(());
    }
    let dir = tempfile::tempdir()?;
    let (file, root) = (dir.path().join("image"), dir.path().join("root"));
    kit::run(Command::new("mke2fs").args(["-q", "-t", "ext4"]).arg(&file).arg("32M"))?;
    let pristine = fs::read(&file)?;
    let contents: Vec<u8> = (0..1 << 20).map(|n| (n % 251) as u8).collect();

    let disk = SlowDisk::attach(Image::overlay(&file)?, DiskModel::None)?;
    let mount = disk.mount(&root)?;
    fs::write(root.join("file"), &contents)?;
    mount.unmount()?;
    assert!(fs::read(&file)? == pristine);

    let options = DiskOptions { log: true, rotational: true, ..DiskModel::Sd.into() };
    let disk = SlowDisk::attach(disk.image(), options)?;
    let queue = Path::new("/sys/block").join(disk.device().strip_prefix("/dev")?).join("queue");
    assert_eq!(fs::read_to_string(queue.join("rotational"))?, "1\n");
    assert_eq!(fs::read_to_string(queue.join("read_ahead_kb"))?, "128\n");
    let mount = disk.mount(&root)?;
    disk.reset();
    assert!(fs::read(root.join("file"))? == contents);
    mount.unmount()?;
    let counters = disk.counters();
    assert!(counters.bytes >= contents.len() as u64);
    assert!(counters.busy.as_secs_f64() > counters.bytes as f64 / DiskModel::Sd.bytes_per_second());
    assert_eq!(disk.log().iter().map(|read| read.length).sum::<u64>(), counters.bytes);
    Ok(())
}
