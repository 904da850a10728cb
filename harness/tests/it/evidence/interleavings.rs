//! Orders of calls that are too rare for the random checks to meet on each run.

use std::time::Duration;

use actix_subsession::{
    EndReason, ErrorKind,
    test::{self, Browser, Clock},
};
use futures_util::FutureExt;
use harness::evidence::{Fault, Faults, Site, Storage, increment};
use serde_json::Value;

use super::{id_of, in_time};

on_stores!([file, redis] every_wait_ends_when_it_shares_a_commit_with_the_end);
async fn every_wait_ends_when_it_shares_a_commit_with_the_end(storage: Storage) {
    let faults = Faults::default();
    let sessions = storage.builder_with(&faults).start().await.unwrap();
    let parent = sessions.create().await.unwrap();
    let (stays, goes) = (parent.fork("stays").await.unwrap(), parent.fork("goes").await.unwrap());

    faults.set(&id_of(&parent).await, Fault::Stall);
    let mut ahead = Box::pin(increment(&parent));
    assert!((&mut ahead).now_or_never().is_none());
    faults.struck().await;
    let (mut first, mut second) = (Box::pin(stays.ended()), Box::pin(goes.ended()));
    let mut end = Box::pin(goes.invalidate());
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    assert!((&mut end).now_or_never().is_none());
    test::settle(&sessions).await.unwrap();
    faults.lift();

    end.await.unwrap();
    assert_eq!(in_time(second).await.unwrap(), EndReason::Invalidated);
}
