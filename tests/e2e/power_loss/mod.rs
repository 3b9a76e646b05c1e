//! Power cuts, at each step of placement, of the journal and of write-back.
//!
//! The agents work on ext4 [disks](disk) whose images hold only what the kernel has written out. They are
//! [stopped](stepper) after each call that changes a disk, and the images are [recorded](recorder) as they are then.
//! Each recorded cut can afterwards be mounted, inspected, and given to restarted agents.
//!
//! A seeded sample of the cuts is tried. `LONGHAUL_POWER_CUTS=N` tries that many of each recording, and `all` every one.
//!
//! ext4 commits all names on a disk together, so a folder that is not synced goes unnoticed if something else on the
//! same disk is synced in time. Homes and folders therefore have a disk each.

mod disk;
mod placement;
mod recorder;
mod stepper;
mod write_back;
