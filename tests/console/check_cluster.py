"""The nodes, and losing one."""

from playwright.sync_api import expect

from rig import Rig


def test_a_lost_node_and_its_return(rig: Rig) -> None:
    cluster = rig.cluster
    leader = cluster.admin().call("GET", "/admin/cluster")["leader"]
    victim = max(node for node in cluster.founders if node != leader)
    watching, cut_off = (
        rig.sign_in("admin", url=cluster.admin(node).url) for node in (leader, victim)
    )
    expect(watching.locator(".node .leader")).to_have_count(1)
    expect(watching.locator(".node .follower")).to_have_count(2)

    rig.cleanup.callback(cluster.start)
    cluster.kill(victim)
    expect(cut_off.locator("#problems")).to_contain_text("Connection lost")
    card = watching.locator(".node", has=watching.get_by_role("heading", name=f"Node {victim}"))
    expect(card).to_contain_text("Out of touch")
    cluster.start()
    expect(cut_off.locator("#connection")).to_have_text("Live")
    expect(cut_off.locator("#problems")).to_be_empty()
    expect(card).not_to_contain_text("Out of touch")
    expect(card.locator("dd").first).to_have_text("0")
