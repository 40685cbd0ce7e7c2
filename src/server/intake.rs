//! Reading the bodies of requests, on threads where that keeps no stream waiting.

use std::{sync::Arc, time::Duration};

use axum::{body::Body, http::StatusCode};
use tokio::sync::Mutex;

use super::{
    Server,
    error::{ApiError, Result},
};

/// The largest request: some 4 million tokens.
const MAX_BODY: usize = 16 << 20;
const BODY_PATIENCE: Duration = Duration::from_secs(120);
/// The largest body of each lane. A request waits only for those of about its own size.
const SIZES: [usize; LANES] = [64 << 10, 1 << 20, MAX_BODY];
pub const LANES: usize = 3;

/// Each lane reads one request at a time, since that takes many times its size in memory.
#[derive(Default)]
pub struct Intake([Arc<Mutex<()>>; LANES]);

/// Gives `body` to `parse`.
pub async fn read<T: Send + 'static>(
    server: Arc<Server>,
    body: Body,
    parse: impl FnOnce(&Server, &[u8]) -> Result<T> + Send + 'static,
) -> Result<T> {
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the request's body did not arrive");
    let too_large = |_| {
        let limit = format!("a request may have at most {} MiB", MAX_BODY >> 20);
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, limit)
    };
    let body = tokio::time::timeout(BODY_PATIENCE, axum::body::to_bytes(body, MAX_BODY)).await;
    let body = body.map_err(late)?.map_err(too_large)?;
    let lane = SIZES.partition_point(|&size| size < body.len());
    // The thread holds the lane, since it goes on even if the client hangs up.
    let turn = server.intake.0[lane].clone().lock_owned().await;
    let parsed = tokio::task::spawn_blocking(move || (parse(&server, &body), drop(turn)).0).await;
    parsed.map_err(|cause| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()))?
}
