"""Chats are kept, can be changed, and never come to a dead end."""

import json
import unittest
from pathlib import Path

from harness import PageTest, expect

TEXT = Path("text").read_bytes()
STORE = """async (chat) => {
    const request = indexedDB.open("ripple-llama");
    await new Promise((resolve) => (request.onsuccess = resolve));
    const transaction = request.result.transaction("chats", "readwrite");
    transaction.objectStore("chats").put(chat);
    await new Promise((resolve) => (transaction.oncomplete = resolve));
}"""


class Chats(PageTest):
    def test_a_chat_outlasts_a_reload_and_a_restart_and_is_not_read_again(self):
        page = self.start()
        self.attach(notes=TEXT[:3500])
        self.ask("Who is it about?")
        self.answered()
        self.assertGreater(self.tokens_read(), 768)
        self.question.fill("And then?")
        page.reload()
        expect(self.question).to_have_value("And then?")
        self.click("Send")
        self.answered(2)
        self.click("New chat")
        self.serve()
        page.reload()
        self.click("Who is it about?")
        expect(page.locator(".user li")).to_have_text(["notes.txt"])
        self.ask("Why?")
        self.answered(3)
        self.assertIn(
            TEXT[:40].decode(),
            self.requests()[0]["messages"][0]["content"][0]["source"]["data"],
        )
        self.assertLess(self.tokens_read(), 330)

    def test_chats_are_renamed_exported_and_deleted_in_all_tabs(self):
        page = self.start_scripted()
        other = page.context.new_page()
        other.goto(self.url)
        self.ask("First")
        self.reply("One.")
        self.click("New chat")
        self.attach(notes=b"Two.")
        self.ask("Second")
        source = {"text": "Two.", "file": "notes.txt", "place": "line 1"}
        self.reply("**Two.**", sources=[source])
        self.click("Rename")
        page.get_by_label("The chat's title").fill("<b>Mine")
        page.keyboard.press("Enter")
        expect(other.locator("nav .title")).to_have_text(["<b>Mine", "First"])
        with page.expect_download() as download:
            self.click("Export")
        blocks = ["# \\<b\\>Mine", "## Question", "Attached: notes.txt", "Second"]
        blocks += ["## Answer", "**Two.**", "> notes.txt, line 1: Two.\n"]
        self.assertEqual(download.value.path().read_text(), "\n\n".join(blocks))

        page.once("dialog", lambda dialog: dialog.dismiss())
        self.click("Delete")
        expect(page.locator("nav .title")).to_have_count(2)
        page.once("dialog", lambda dialog: dialog.accept())
        self.click("Delete")
        expect(other.locator("nav .title")).to_have_text(["First"])
        page.reload()
        expect(page.locator("nav .title")).to_have_text(["First"])

    def test_a_chat_of_version_1_opens_whole(self):
        page = self.start()
        stored = Path(__file__).parents[2] / "formats/page-chat-1.json"
        expect(self.question).to_be_visible()
        page.evaluate(STORE, json.loads(stored.read_text()))
        page.reload()
        self.click("The ferry")
        expect(page.locator(".user .text")).to_have_text(
            ["Hello", "When does it leave?"]
        )
        expect(page.locator(".assistant .text")).to_have_text(["Hi", "At noon."])
        for part in ["times.txt, line 1", "It says so.", "guessed", "no longer sees"]:
            expect(page.get_by_role("log")).to_contain_text(part)
        expect(page.locator("#files")).to_contain_text("fares.txt")
        self.click("Send")
        expect(page.locator(".note").nth(2)).to_contain_text("tokens a second")
        sent = json.dumps(self.requests()[0])
        self.assertRegex(sent, "leaves at noon.*At noon.*costs 4.*And the fare")
        self.assertNotIn("Hello", sent)

    def test_a_question_is_edited_and_an_answer_is_given_again_and_copied(self):
        page = self.start_scripted(permissions=["clipboard-read"])
        answers = page.locator(".assistant .text")
        self.ask("First")
        self.reply("One.")
        self.ask("Second")
        self.reply("Two.")
        self.click("Another answer")
        self.click("Stop")
        expect(answers).to_have_text(["One.", "Two."])
        self.click("Another answer")
        self.reply("*Too.*")
        expect(answers).to_have_text(["One.", "Too."])
        first, again = self.requests()[1], self.requests()[-1]
        self.assertTrue(again["messages"] == first["messages"] and "seed" in again)
        self.click("Copy")
        self.assertEqual(page.evaluate("navigator.clipboard.readText()"), "*Too.*")

        page.get_by_role("button", name="Edit question").first.click()
        page.get_by_label("The question").fill("Third")
        self.click("Ask")
        self.reply("Three.")
        expect(answers).to_have_text(["Three."])
        expect(page.locator("nav .title")).to_have_text(["First (edited)", "First"])

    def test_a_full_chat_makes_room_and_keeps_its_document(self):
        page = self.start("-c", "512")
        self.attach(notes=b"The ferry leaves at noon.")
        for turn in range(7):
            self.ask(TEXT[turn * 350 :][:350].decode())
            self.answered(turn + 1)
        expect(page.locator(".notices").first).to_contain_text("no document")
        expect(page.locator(".dropped").first).to_contain_text("no longer sees")
        expect(page.locator(".dropped li")).to_have_count(0)
        self.assertLess(len(self.requests()[-1]["messages"]), 13)

    def test_a_document_that_does_not_fit_is_read_in_parts(self):
        page = self.start("-c", "1024")
        self.attach(book=TEXT[:5000])
        expect(page.locator("#tokens")).to_contain_text("Reading: part ")
        self.ask("Who is it about?")
        expect(page.locator(".note")).to_contain_text("parts of the text")


unittest.main()
