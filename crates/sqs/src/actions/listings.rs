//! The two listings of queues, which are paged alike.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use quorate_cluster::Charged;
use quorate_service::{NAMES_PER_PAGE_MAX, NamePage, NameRange, Queue};

use crate::call::Call;
use crate::error::{SqsError, SqsResult};
use crate::input::Input;
use crate::output::Output;

pub(super) async fn queues(call: &Call<'_>, input: Input) -> SqsResult {
    let prefix = input.text("QueueNamePrefix")?.unwrap_or_default();
    let range = range(call, &input)?;

    let page = call.caller.queue_names(prefix.to_owned(), range).await?;
    Ok(output(call, &input, "QueueUrls", page))
}

pub(super) async fn sources(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let range = range(call, &input)?;

    let page = call.caller.dead_letter_sources(queue, range).await?;
    Ok(output(call, &input, "queueUrls", page))
}

fn range(call: &Call<'_>, input: &Input) -> SqsResult<NameRange> {
    let limit = input.whole("MaxResults", 1..=NAMES_PER_PAGE_MAX)?;
    let after = match input.text("NextToken")? {
        None | Some("") => String::new(),
        Some(token) => name_in(call, token).ok_or_else(|| {
            SqsError::invalid_value("NextToken", token, "No listing gave this token.")
        })?,
    };
    Ok(NameRange {
        after,
        limit: limit.unwrap_or(NAMES_PER_PAGE_MAX),
    })
}

/// A token is the last name of its page, so any node can go on from it.
fn name_in(call: &Call<'_>, token: &str) -> Option<String> {
    let name = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token).ok()?).ok()?;
    let queue = call.caller.sqs_queue(name).ok()?;
    Some(queue.name().to_owned())
}

fn output(call: &Call<'_>, input: &Input, list: &'static str, page: Charged<NamePage>) -> Output {
    let urls = page.value.names.iter().map(|name| call.queue_url(name));
    let last_name = page.value.resume_after.filter(|_| input.has("MaxResults"));
    let token = last_name.map(|name| BASE64_URL_SAFE_NO_PAD.encode(name));
    let output = Output::new()
        .texts(list, urls)
        .optional_text("NextToken", token);

    // The URLs are longer than the names that were counted.
    let mut reservation = page.reservation;
    reservation.resize(output.size_bytes());
    output.counted_by(Some(reservation))
}
