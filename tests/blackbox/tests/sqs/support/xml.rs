//! Parses the Query protocol's XML into what the JSON protocol would have given.

use roxmltree::{Document, Node};
use serde_json::{Map, Value, json};

const NAMESPACE: &str = "http://queue.amazonaws.com/doc/2012-11-05/";

/// The output in a reply of success.
pub fn output(action: &str, xml: &str) -> Value {
    let document = parse(xml);
    let root = document.root_element();
    assert_eq!(root.tag_name().name(), format!("{action}Response"));
    assert_eq!(root.tag_name().namespace(), Some(NAMESPACE));
    assert_ne!(
        text(child(child(root, "ResponseMetadata"), "RequestId")),
        ""
    );

    match find_child(root, &format!("{action}Result")) {
        Some(result) => structure(result),
        None => json!({}),
    }
}

/// An error's `Type`, `Code` and `Message`.
pub fn error(xml: &str) -> [String; 3] {
    let document = parse(xml);
    let root = document.root_element();
    assert_eq!(root.tag_name().name(), "ErrorResponse");
    assert_ne!(text(child(root, "RequestId")), "");

    let error = child(root, "Error");
    ["Type", "Code", "Message"].map(|name| text(child(error, name)))
}

fn parse(xml: &str) -> Document<'_> {
    Document::parse(xml).unwrap_or_else(|error| panic!("{error} in {xml:.2000}"))
}

fn structure(element: Node<'_, '_>) -> Value {
    let parent = element.tag_name().name();
    let mut members = Map::new();

    for member in element.children().filter(Node::is_element) {
        let name = member.tag_name().name();
        if let Some((map, key)) = map_of(name) {
            let map = members.entry(map).or_insert(json!({}));
            map[text(child(member, key))] = value(child(member, "Value"));
        } else if let Some(list) = list_of(parent, name) {
            let list = members.entry(list).or_insert(json!([]));
            list.as_array_mut().unwrap().push(value(member));
        } else {
            let earlier = members.insert(name.to_owned(), value(member));
            assert_eq!(earlier, None, "{parent} repeats {name}");
        }
    }
    members.into()
}

fn value(element: Node<'_, '_>) -> Value {
    if element.first_element_child().is_some() {
        return structure(element);
    }

    let text = text(element);
    match element.tag_name().name() {
        "SenderFault" => text.parse::<bool>().unwrap().into(),
        "ApproximateNumberOfMessagesMoved"
        | "ApproximateNumberOfMessagesToMove"
        | "MaxNumberOfMessagesPerSecond"
        | "StartedTimestamp" => text.parse::<u64>().unwrap().into(),
        _ => text.into(),
    }
}

/// The map that an element is an entry of, and what its key is called.
fn map_of(name: &str) -> Option<(&'static str, &'static str)> {
    match name {
        "Attribute" => Some(("Attributes", "Name")),
        "MessageAttribute" => Some(("MessageAttributes", "Name")),
        "Tag" => Some(("Tags", "Key")),
        _ => None,
    }
}

/// The list that an element is an item of.
fn list_of(parent: &str, name: &str) -> Option<&'static str> {
    match (parent, name) {
        ("ReceiveMessageResult", "Message") => Some("Messages"),
        ("ListQueuesResult", "QueueUrl") => Some("QueueUrls"),
        ("ListDeadLetterSourceQueuesResult", "QueueUrl") => Some("queueUrls"),
        ("ListMessageMoveTasksResult", "ListMessageMoveTasksResultEntry") => Some("Results"),
        (_, "BatchResultErrorEntry") => Some("Failed"),
        _ if name.strip_suffix("Entry") == Some(parent) => Some("Successful"),
        _ => None,
    }
}

fn find_child<'a, 'x>(parent: Node<'a, 'x>, name: &str) -> Option<Node<'a, 'x>> {
    parent.children().find(|node| node.has_tag_name(name))
}

fn child<'a, 'x>(parent: Node<'a, 'x>, name: &str) -> Node<'a, 'x> {
    find_child(parent, name).unwrap_or_else(|| panic!("{:?} has no {name}", parent.tag_name()))
}

fn text(element: Node<'_, '_>) -> String {
    assert!(
        element.children().all(|node| node.is_text()),
        "{:?} holds markup",
        element.tag_name()
    );
    element.children().filter_map(|node| node.text()).collect()
}
