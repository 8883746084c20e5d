//! The body of a request, handed out in steps that are counted and throttled.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use object_store::client::{HttpError, HttpRequestBody};
use tokio::time::Sleep;

use super::Throttle;

pub struct Upload {
    pub body: HttpRequestBody,
    /// Taken from `body`, and not handed out yet.
    pub rest: Bytes,
    /// Until the next step is due.
    pub pause: Option<Pin<Box<Sleep>>>,
    pub throttle: Arc<Throttle>,
    pub moved: Arc<AtomicU64>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let this = self.get_mut();
        while this.rest.is_empty() {
            let Some(frame) = ready!(Pin::new(&mut this.body).poll_frame(context)) else {
                return Poll::Ready(None);
            };
            this.rest = frame?.into_data().unwrap_or_default();
        }
        let step = this.rest.len().min(this.throttle.step());
        if this.pause.is_none() {
            let slot = this.throttle.reserve(step as u64);
            this.pause = slot.map(|slot| Box::pin(tokio::time::sleep_until(slot.start.into())));
        }
        if let Some(pause) = &mut this.pause {
            ready!(pause.as_mut().poll(context));
            this.pause = None;
        }
        this.moved.fetch_add(step as u64, Relaxed);
        Poll::Ready(Some(Ok(Frame::data(this.rest.split_to(step)))))
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().lower() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.rest.len() as u64 + self.body.size_hint().lower())
    }
}
