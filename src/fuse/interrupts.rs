//! Letting a killed caller go. Once we have read its request, the kernel keeps it until we answer.
//!
//! The kernel tells of any signal. But as on ext4, only a fatal one ends a call, so no program ever sees EINTR.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fuser::{Errno, Request, RequestId};
use parking_lot::Mutex;

use super::process;
use crate::interrupt;

#[derive(Default)]
pub struct Interrupts {
    /// At most one for each serving thread.
    calls: Mutex<Vec<Call>>,
}

struct Call {
    id: RequestId,
    thread: u32,
    abandon: Box<dyn FnOnce() + Send>,
}

/// While it lasts, its request can be interrupted. It must end before the handler's turn does.
#[must_use]
pub struct Watch<'a> {
    interrupts: &'a Interrupts,
    id: RequestId,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.interrupts.calls.lock().retain(|call| call.id != self.id);
        interrupt::flag().store(false, Relaxed);
    }
}

impl Interrupts {
    fn watch(&self, request: &Request, abandon: impl FnOnce() + Send + 'static) -> Watch<'_> {
        let (id, thread) = (request.request_id(), request.pid());
        self.calls.lock().push(Call { id, thread, abandon: Box::new(abandon) });
        Watch { interrupts: self, id }
    }

    /// For a change, which must not be made after its answer. Its waits give up by themselves.
    pub fn watch_change(&self, request: &Request) -> Watch<'_> {
        let flag = interrupt::flag();
        self.watch(request, move || flag.store(true, Relaxed))
    }

    /// For `work` that may as well go on after its answer. `None` if that has been given meanwhile, by `fail`.
    pub fn wait_for<R: Send + 'static, T>(
        &self,
        request: &Request,
        (reply, fail): (R, fn(R, Errno)),
        work: impl FnOnce() -> T,
    ) -> Option<(R, T)> {
        let reply = Arc::new(Mutex::new(Some(reply)));
        let shared = Arc::clone(&reply);
        let watch = self.watch(request, move || {
            if let Some(reply) = shared.lock().take() {
                fail(reply, Errno::EINTR);
            }
        });
        let result = work();
        drop(watch);
        reply.lock().take().map(|reply| (reply, result))
    }

    /// After EAGAIN, fuser asks again within a second. That is how we hear of a kill that follows a harmless signal.
    pub fn interrupt(&self, id: RequestId) -> Result<(), Errno> {
        let thread = self.calls.lock().iter().find(|call| call.id == id).ok_or(Errno::EAGAIN)?.thread;
        // Of a caller whom `/proc` does not show, any signal counts.
        if process::is_killed(thread) == Some(false) {
            return Err(Errno::EAGAIN);
        }
        // Under the lock, lest the flag be set for the thread's next request.
        self.calls.lock().extract_if(.., |call| call.id == id).for_each(|call| (call.abandon)());
        Ok(())
    }
}
