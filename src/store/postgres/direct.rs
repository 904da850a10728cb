//! Tells a connection to the server itself from one to a pooler, and tunes the former.
//!
//! Planning a statement costs more than running it, so a direct connection keeps its plans. Behind a
//! pooler, prepared statements and settings would reach other clients. A pooler makes up the process
//! id that it gives at the login, because requests to cancel must come to it; the server gives its own.

use std::{
    future::{Ready, ready},
    io,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::{
    Client, Error,
    tls::{ChannelBinding, TlsConnect, TlsStream},
    types::Type,
};

/// A plan that is kept must suit a table of any size, so it always uses the indexes.
const TUNE: &str = "SELECT set_config('plan_cache_mode', 'force_generic_plan', false), \
                    set_config('enable_seqscan', 'off', false), set_config('jit', 'off', false), \
                    set_config('default_transaction_isolation', 'read committed', false) \
                    WHERE pg_backend_pid() = $1";

/// What precedes the process id in the protocol's `CancelRequest`.
const CANCEL_CODE: [u8; 4] = 80_877_102_u32.to_be_bytes();

/// Returns whether the connection is direct, and if so, has tuned it.
pub(super) async fn tune(client: &Client) -> Result<bool, Error> {
    let announced = announced_process_id(client).await;
    Ok(!client.query_typed(TUNE, &[(&announced, Type::INT4)]).await?.is_empty())
}

/// The driver shows the id only in a request to cancel, so one is written to memory and never sent.
async fn announced_process_id(client: &Client) -> Option<i32> {
    let mut written = Vec::new();
    client.cancel_token().cancel_query_raw(Recorder(&mut written), Unencrypted).await.ok()?;
    let id = written.windows(8).find_map(|window| window.strip_prefix(&CANCEL_CODE))?;
    id.try_into().ok().map(i32::from_be_bytes)
}

/// Stands for a socket: keeps what is written, and agrees to TLS.
struct Recorder<'a>(&'a mut Vec<u8>);

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Recorder<'_> {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Polled<()> {
        into.put_slice(&b"S"[..into.remaining().min(1)]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Recorder<'_> {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Polled<usize> {
        self.0.extend(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }
}

impl TlsStream for Recorder<'_> {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

/// Skips the handshake.
struct Unencrypted;

impl<'a> TlsConnect<Recorder<'a>> for Unencrypted {
    type Stream = Recorder<'a>;
    type Error = io::Error;
    type Future = Ready<io::Result<Recorder<'a>>>;

    fn connect(self, recorder: Recorder<'a>) -> Self::Future {
        ready(Ok(recorder))
    }
}
