//! What the Query dialect calls each list and map.
//!
//! It has no nesting for them. A request numbers their items, as in `Attribute.1.Name`, and a reply
//! repeats an element. Both use a name in the singular, where JSON has one in the plural.

use std::borrow::Cow;

use crate::action::Action;

/// The JSON name, and the Query name of one item.
const ITEM_NAMES: [(&str, &str); 15] = [
    ("Attributes", "Attribute"),
    ("Tags", "Tag"),
    ("MessageAttributes", "MessageAttribute"),
    ("MessageSystemAttributes", "MessageSystemAttribute"),
    ("AttributeNames", "AttributeName"),
    ("MessageAttributeNames", "MessageAttributeName"),
    ("MessageSystemAttributeNames", "MessageSystemAttributeName"),
    ("TagKeys", "TagKey"),
    ("AWSAccountIds", "AWSAccountId"),
    ("Actions", "ActionName"),
    ("Failed", "BatchResultErrorEntry"),
    ("Messages", "Message"),
    ("Results", "ListMessageMoveTasksResultEntry"),
    ("QueueUrls", "QueueUrl"),
    ("queueUrls", "QueueUrl"),
];

/// The element that a reply repeats for the list or map with this JSON name.
pub(crate) fn element_of(json_name: &str, action: Action) -> Cow<'_, str> {
    if json_name == "Successful" {
        return format!("{}ResultEntry", action.name()).into();
    }
    let row = ITEM_NAMES.iter().find(|(json, _)| *json == json_name);
    row.map_or(json_name, |(_, item)| item).into()
}

/// The JSON name of the list or map that a request's parameter is an item of, if it is one.
pub(crate) fn collection_of(parameter: &str, action: Action) -> Option<&'static str> {
    match parameter {
        // Only in a reply is it an item.
        "QueueUrl" => None,
        "Tag" if action == Action::CreateQueue => Some("tags"),
        _ if parameter.strip_suffix("RequestEntry") == Some(action.name()) => Some("Entries"),
        _ => {
            let row = ITEM_NAMES.iter().find(|(_, item)| *item == parameter);
            row.map(|(json, _)| *json)
        }
    }
}

/// What an item of a map calls its key, or `None` for a list. Its value is always `Value`.
pub(crate) fn key_of(json_name: &str) -> Option<&'static str> {
    match json_name {
        "Tags" | "tags" => Some("Key"),
        "Attributes" | "MessageAttributes" | "MessageSystemAttributes" => Some("Name"),
        _ => None,
    }
}
