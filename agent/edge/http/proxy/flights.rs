//! Makes one download of the requests for a URL that come together.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use longhaul_engine::Label;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::caching::Stored;
use super::download::Download;

const MAX_FLIGHTS: usize = 1024;
/// For a download that can be read along, or for the end of one that cannot.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Flight {
    pub(super) stored: Stored,
    pub(super) download: Download,
}

type Table = Arc<Mutex<HashMap<Label, watch::Receiver<Option<Flight>>>>>;

#[derive(Default)]
pub(super) struct Flights(Table);

/// Whoever has it is the one to fetch a URL.
#[derive(Clone)]
pub(super) struct Seat(Arc<Booking>);

struct Booking {
    table: Table,
    label: Label,
    flight: watch::Sender<Option<Flight>>,
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.table.lock().remove(&self.label);
    }
}

impl Seat {
    pub(super) fn announce(&self, flight: Flight) {
        self.0.flight.send_replace(Some(flight));
    }
}

impl Flights {
    /// If another has the seat, it waits to hear what comes of that.
    pub(super) async fn board(&self, label: Label) -> Result<Seat, Option<Flight>> {
        let mut other = {
            let mut table = self.0.lock();
            match table.get(&label) {
                Some(other) => other.clone(),
                None if table.len() >= MAX_FLIGHTS => return Err(None),
                None => {
                    let flight = watch::Sender::default();
                    table.insert(label, flight.subscribe());
                    return Ok(Seat(Arc::new(Booking { table: self.0.clone(), label, flight })));
                }
            }
        };
        Err(timeout(PATIENCE, other.wait_for(Option::is_some))
            .await
            .ok()
            .and_then(|flight| flight.ok()?.clone()))
    }
}
