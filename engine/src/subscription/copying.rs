//! Copies the chunks of a large file that are to be had on this machine, a run at a time.

use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::Arc;

use longhaul_lar::Staged;

use super::chunk::{Chunk, reuse};
use super::download::{Download, Failure};
use super::reuse::Find;

/// A run is read, checked and written this much at a time, unless its blocks can be shared.
const COPY_BYTES: u64 = 1 << 20;

/// A chunk, and where it should be, the likeliest place first.
pub(super) type Lead = (Arc<Chunk>, Vec<Find>);

/// The chunks that have not been found stay wanted.
pub(super) fn copy(download: &Download, staged: &Staged, leads: &[Lead]) -> Result<(), Failure> {
    let follows = |(a, a_finds): &Lead, (b, b_finds): &Lead| {
        let (Some(here), Some(next)) = (a_finds.first(), b_finds.first()) else { return false };
        Rc::ptr_eq(&here.holder, &next.holder)
            && (a.extent.offset + a.extent.length, here.offset + a.extent.length)
                == (b.extent.offset, next.offset)
    };
    let mut buffer = Vec::new();
    for run in leads.chunk_by(follows) {
        let Some(find) = run[0].1.first() else { continue };
        copy_run(
            download,
            staged,
            &Vec::from_iter(run.iter().map(|(chunk, _)| &**chunk)),
            find,
            &mut buffer,
        )?;
        for (chunk, finds) in run.iter().filter(|(chunk, _)| chunk.is_wanted()) {
            let bytes = finds[1..].iter().find_map(|find| find.holder.basis.read(chunk.extent, find.offset));
            bytes.inspect(|bytes| reuse(&[chunk], bytes));
        }
    }
    Ok(())
}

fn copy_run(
    download: &Download,
    staged: &Staged,
    run: &[&Chunk],
    find: &Find,
    buffer: &mut Vec<u8>,
) -> Result<(), Failure> {
    let Some(file) = find.holder.basis.open() else { return Ok(()) };
    let start = run[0].extent.offset;
    let length = |run: &[&Chunk]| run.iter().map(|it| it.extent.length).sum::<u64>();
    let source = |run: &[&Chunk]| find.offset + (run[0].extent.offset - start);
    if staged.may_clone(&(start..start + length(run)), find.offset) {
        let claimed = Vec::from_iter(run.iter().copied().filter(|chunk| chunk.claim()));
        for run in claimed.chunk_by(|a, b| a.extent.offset + a.extent.length == b.extent.offset) {
            let extents = Vec::from_iter(run.iter().map(|chunk| chunk.extent));
            for (chunk, is_right) in run.iter().zip(staged.clone_from(&extents, &file, source(run))?) {
                if is_right { download.found(chunk.extent) } else { chunk.unclaim() }
            }
        }
    }
    let left = Vec::from_iter(run.iter().copied().filter(|chunk| chunk.is_wanted()));
    let joins = |a: &&Chunk, b: &&Chunk| {
        a.extent.offset + a.extent.length == b.extent.offset
            && a.extent.offset / COPY_BYTES == b.extent.offset / COPY_BYTES
    };
    for run in left.chunk_by(joins) {
        buffer.resize(length(run) as usize, 0);
        // What cannot be read fails its check.
        let _ = file.read_exact_at(buffer, source(run));
        let own = |part: &[&Chunk]| &buffer[(source(part) - source(run)) as usize..][..length(part) as usize];
        run.split(|chunk| !chunk.is(own(&[chunk])))
            .filter(|part| !part.is_empty())
            .for_each(|part| reuse(part, own(part)));
    }
    Ok(())
}
