//! Tells a mass deletion, which must be confirmed, from everyday removals.

use std::time::{Duration, Instant};

/// Losing fewer files than this is no mass deletion,
const MIN_MASS_DELETION_FILES: u64 = 10;
/// unless it is this many and they are all there were, or most of the bytes and this large.
const MIN_FEW_FILES: u64 = 3;
const MIN_FEW_FILES_BYTES: u64 = 1 << 30;
/// Deletions this close together count as one, so that a slow `rm -r` cannot pass in slices.
const SAME_DELETION_WITHIN: Duration = Duration::from_secs(60);

/// Whether losing `lost` of `total` files needs confirming.
pub(crate) fn is_mass_deletion(lost: u64, total: u64, max_percent: u8) -> bool {
    lost >= MIN_MASS_DELETION_FILES && lost * 100 > total * u64::from(max_percent)
}

/// What a scan would do to the catalog. Renamed files are not among the lost.
#[derive(Clone, Debug, Default)]
pub(super) struct Loss {
    pub(super) files_before: u64,
    pub(super) files_lost: u64,
    pub(super) files_new: u64,
    pub(super) bytes_before: u64,
    pub(super) bytes_lost: u64,
    pub(super) bytes_new: u64,
    pub(super) nothing_left: bool,
    /// A folder that is now on another device and has none of its old entries.
    pub(super) unmounted: Option<String>,
}

impl Loss {
    fn is_few_but_most(&self, max_percent: u8) -> bool {
        let bytes = self.bytes_lost.saturating_sub(self.bytes_new);
        let most_bytes =
            bytes >= MIN_FEW_FILES_BYTES && bytes > self.bytes_before / 100 * u64::from(max_percent);
        self.files_lost >= MIN_FEW_FILES
            && (most_bytes || (self.files_lost == self.files_before && self.files_new == 0))
    }
}

#[derive(Default)]
pub(super) struct Guard {
    /// When the last deletion passed, and the most files there were since the run of them began.
    recent: Option<(Instant, u64)>,
    holding: bool,
}

impl Guard {
    /// Why the loss must be confirmed first, if it must.
    pub(super) fn objection(&mut self, loss: &Loss, max_percent: u8, now: Instant) -> Option<String> {
        let recent = self.recent.filter(|(last, _)| self.holding || now - *last < SAME_DELETION_WITHIN);
        let peak = recent.map_or(0, |(_, peak)| peak).max(loss.files_before);
        let shrunk = peak.saturating_sub(loss.files_before - loss.files_lost + loss.files_new);
        let objection = if let Some(folder) = &loss.unmounted {
            Some(format!("{folder} seems to be unmounted"))
        } else if loss.nothing_left && max_percent < 100 {
            Some("the folder is empty".into())
        } else if is_mass_deletion(loss.files_lost, loss.files_before, max_percent)
            || (max_percent < 100 && loss.is_few_but_most(max_percent))
        {
            Some(format!("{} of {} files are gone", loss.files_lost, loss.files_before))
        } else {
            is_mass_deletion(shrunk, peak, max_percent).then(|| format!("{shrunk} of {peak} files are gone"))
        };
        self.holding = objection.is_some();
        if !self.holding {
            self.recent = Some((now, peak));
        }
        objection
    }

    /// The administrator has seen the folder as it is, or it has lost nothing after all.
    pub(super) fn reset(&mut self) {
        *self = Self::default();
    }

    pub(super) fn is_holding(&self) -> bool {
        self.holding
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loss(files_before: u64, files_lost: u64, files_new: u64) -> Loss {
        Loss { files_before, files_lost, files_new, ..Loss::default() }
    }

    #[test]
    fn only_the_loss_of_most_files_is_held() {
        let held = |loss: Loss, percent| Guard::default().objection(&loss, percent, Instant::now()).is_some();
        assert!(held(loss(100, 51, 0), 50) && held(loss(100, 100, 100), 50));
        assert!(!held(loss(100, 50, 0), 50) && !held(loss(10, 9, 0), 50) && !held(loss(100, 100, 0), 100));
        assert!(held(loss(9, 9, 0), 50) && !held(loss(9, 9, 9), 50));
        let images = Loss { bytes_before: 10 << 30, bytes_lost: 9 << 30, ..loss(109, 9, 0) };
        assert!(held(images.clone(), 50) && !held(Loss { bytes_new: 9 << 30, ..images }, 50));
        assert!(held(Loss { nothing_left: true, ..loss(1, 1, 0) }, 50));
        assert!(held(Loss { unmounted: Some("disk".into()), ..loss(100, 1, 0) }, 100));
    }

    #[test]
    fn a_deletion_in_slices_is_held_and_stays_held() {
        let (mut guard, now) = (Guard::default(), Instant::now());
        assert_eq!(guard.objection(&loss(100, 30, 0), 50, now), None);
        for later in [1, 3600] {
            let objection = guard.objection(&loss(70, 30, 0), 50, now + Duration::from_secs(later));
            assert_eq!(objection.as_deref(), Some("60 of 100 files are gone"));
        }
    }

    #[test]
    fn steady_turnover_is_not_a_mass_deletion() {
        let (mut guard, now) = (Guard::default(), Instant::now());
        assert!(
            (0..20).all(|n| guard.objection(&loss(100, 30, 30), 50, now + Duration::from_secs(n)).is_none())
        );
    }
}
