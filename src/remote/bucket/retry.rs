//! How long a request may stand still, and how often it is tried.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};

use super::failure::Failure;
use super::http::{MOVED, PATIENCE};
use super::{Backend, Bucket, Call};

/// The seconds that each attempt may stand still. The first are short, since a new connection usually
/// helps, and the last are long, for a server that is merely slow.
const STALLS: [u64; 6] = [3, 3, 3, 6, 6, 12];
/// Attempts that fail at once go on for this long, which sits out a restart of the server.
const RETRY_FOR: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A folder does not show how a call moves. So it gets this long, and a second for each `FOLDER_RATE` bytes.
const FOLDER_PATIENCE: Duration = Duration::from_secs(15);
const FOLDER_RATE: u64 = 16 << 10;

/// The pause after so many failed attempts, which have taken `spent`. `None` if the remote is out.
fn pause_after(failure: &Failure, attempts: usize, spent: Duration) -> Option<Duration> {
    let least = match failure {
        Failure::Unreachable(_) => STALLS.len() / 2,
        Failure::Stalled | Failure::Passing(_) => STALLS.len(),
        _ => return None,
    };
    let pause = (FIRST_PAUSE * (1 << attempts.min(8)) / 2).min(LONGEST_PAUSE);
    (attempts < least || spent < RETRY_FOR).then_some(pause)
}

impl Bucket {
    /// Repeats a request, which moves `size` bytes, until it has an answer that another try would not change.
    pub(super) fn call<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        call: Call,
        key: &str,
        size: u64,
        request: impl Fn() -> F,
    ) -> Result<T, Failure> {
        self.watched(call, key, || {
            let Backend::S3(s3) = &self.backend else { return self.attempt(call, size, 0, request()) };
            let (start, mut attempts, mut stalls) = (Instant::now(), 0, 0);
            loop {
                let (keys, failure) = match (s3.keys(), self.attempt(call, size, stalls, request())) {
                    (keys, Err(failure)) => (keys, failure),
                    (_, answer) => return answer,
                };
                attempts += 1;
                stalls += usize::from(matches!(failure, Failure::Stalled | Failure::Unreachable(_)));
                let pause = match failure {
                    Failure::Denied(_) if attempts < STALLS.len() && s3.renew_keys(keys.as_deref()) => {
                        FIRST_PAUSE
                    }
                    _ => pause_after(&failure, attempts, start.elapsed()).ok_or_else(|| failure.clone())?,
                };
                log::debug!("trying {call:?} {key} again: {failure}");
                self.run(async { tokio::time::sleep(pause).await })?;
            }
        })
    }

    /// Sends a request once. It has stood still `stalls` times before.
    pub(super) fn attempt<T>(
        &self,
        call: Call,
        size: u64,
        stalls: usize,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Failure> {
        let is_upload = call == Call::Put;
        let transfer = if is_upload { self.up.begin(size) } else { self.down.begin(size) };
        let answer = match self.backend {
            Backend::S3(_) => {
                let stall = Duration::from_secs(STALLS[stalls.min(STALLS.len() - 1)]);
                let unseen = if is_upload { transfer.time_in_buffers() } else { Duration::ZERO };
                self.run(PATIENCE.scope(stall + unseen, MOVED.scope(Arc::clone(&transfer.moved), request)))?
            }
            Backend::Folder(_) => self.run(async {
                if is_upload {
                    self.hold_back(size, &transfer.moved).await;
                }
                let patience = FOLDER_PATIENCE + Duration::from_secs(size / FOLDER_RATE);
                tokio::time::timeout(patience, request).await.map_err(|_| Failure::Stalled)
            })??,
        };
        let answer = answer.map_err(|error| Failure::of(&error));
        match answer {
            Ok(_) => transfer.arrived(),
            Err(Failure::Stalled) if is_upload => transfer.stalled(),
            Err(_) => {}
        }
        answer
    }

    /// A folder takes an object in one go, so the limit is kept by waiting first. In steps, uploads take turns.
    async fn hold_back(&self, size: u64, moved: &AtomicU64) {
        let mut left = size;
        while left > 0 {
            let step = left.min(self.throttle.step() as u64);
            let Some(slot) = self.throttle.reserve(step) else { return };
            tokio::time::sleep_until(slot.end.into()).await;
            moved.fetch_add(step, Relaxed);
            left -= step;
        }
    }

    fn run<T>(&self, work: impl Future<Output = T>) -> Result<T, Failure> {
        let runtime = self.runtime.as_ref().expect("the runtime lives as long as the bucket");
        runtime.block_on(async {
            match select(pin!(self.line.acquire()), pin!(work)).await {
                Either::Left(_) => Err(Failure::Final("the store is closing".into())),
                Either::Right((outcome, _)) => Ok(outcome),
            }
        })
    }

    /// Where a test can step in.
    #[cfg_attr(not(test), expect(unused_variables))]
    pub(super) fn watched<T>(
        &self,
        call: Call,
        key: &str,
        request: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        #[cfg(test)]
        let request = || self.faults.around(call, key, request).ok_or(Failure::Final("injected".into()))?;
        request()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many attempts are made, and over how many seconds, if each takes as long as `takes` says.
    fn until_given_up(failure: Failure, takes: impl Fn(usize) -> u64) -> (usize, u64) {
        let (mut attempts, mut spent) = (0, Duration::ZERO);
        loop {
            spent += Duration::from_secs(takes(attempts));
            attempts += 1;
            match pause_after(&failure, attempts, spent) {
                Some(pause) => spent += pause,
                None => return (attempts, spent.as_secs()),
            }
        }
    }

    #[test]
    fn an_outage_is_several_failures_over_some_time() {
        assert_eq!(until_given_up(Failure::Stalled, |attempt| STALLS[attempt]), (6, 34));
        assert_eq!(until_given_up(Failure::Passing("SlowDown".into()), |_| 0), (15, 10));
        assert_eq!(until_given_up(Failure::Passing("RequestTimeout".into()), |_| 300).0, 6);
        assert_eq!(until_given_up(Failure::Unreachable("no route".into()), |_| 4), (3, 12));
        assert_eq!(until_given_up(Failure::Unsupported("NotImplemented".into()), |_| 0), (1, 0));
    }
}
