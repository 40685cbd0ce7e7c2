"""Whatever goes wrong, the page says what, and loses nothing."""

import json
import signal
import unittest

from harness import PageTest, expect

BROKEN = b"%PDF-1.4\n\xff\x00"


class Failures(PageTest):
    def test_a_wrong_key_is_called_wrong_in_any_script_and_the_right_one_works(self):
        page = self.start("--api-key", "ключ")
        expect(self.alert).to_have_text("This server needs its API key.")
        for wrong in ["sesame", "sesаme", "“sesame”"]:
            page.get_by_label("The server's API key").fill(wrong)
            with page.expect_response("**/props"):
                self.click("Use key")
            expect(self.alert).to_have_text("That is not the server's API key.")
        page.reload()
        page.get_by_label("The server's API key").fill("ключ")
        self.click("Use key")
        self.ask("Hello")
        self.answered()

    def send_while_a_file_is_read(self):
        expect(self.page.locator("#model")).to_contain_text("tokens")
        self.server.send_signal(signal.SIGSTOP)
        self.attach(notes=b"The ferry leaves at noon.")
        self.ask("When?")
        expect(self.page.locator(".user")).to_have_text("notes.txtWhen?")

    def test_a_question_that_waits_for_a_file_shows_and_can_be_taken_back(self):
        page = self.start()
        for way_out in ["Stop", "New chat"]:
            self.send_while_a_file_is_read()
            self.click(way_out)
            self.server.send_signal(signal.SIGCONT)
            if way_out == "New chat":
                self.click("notes.txt")
            expect(page.locator("#files li:not([aria-busy])")).to_have_count(1)
            expect(self.question).to_have_value("When?")
            expect(page.locator(".user")).to_have_count(0)
            self.assertEqual(self.requests(), [])
            self.click("Remove notes.txt")

    def test_a_server_that_dies_in_a_read_takes_no_document_with_it(self):
        page = self.start()
        self.send_while_a_file_is_read()
        self.kill()
        expect(self.alert).to_contain_text("The server does not answer")
        expect(page.locator("#files")).to_contain_text("notes.txt")
        self.serve()
        expect(self.alert).to_have_text("")
        self.click("Send")
        self.answered()
        self.assertRegex(json.dumps(self.requests()), "leaves at noon.*When")

    def test_a_crash_in_an_answer_is_called_that_and_another_budget_works(self):
        page = self.start("--ignore-eos", "-n", "2000")
        self.attach(notes=b"The ferry leaves at noon.")
        self.ask("Tell a story.")
        expect(page.locator(".assistant .text p").first).to_be_visible()
        self.kill()
        went = "The server went away before it was done."
        expect(page.locator(".note")).to_have_text(f"Not finished. {went}")
        self.serve("--budget", "1")
        expect(self.alert).to_have_text("")
        self.click("Another answer")
        self.answered()

    def test_a_bad_file_leaves_the_good_ones_and_each_notice_stays(self):
        page = self.start()
        self.attach(old="Grüße aus Köln".encode("latin-1"), bad=BROKEN, good=b"Good.")
        expect(self.alert).to_contain_text("Could not attach bad.txt")
        self.attach(empty=b"")
        expect(self.alert.locator("li")).to_contain_text(["is damaged", "is empty"])
        expect(page.locator("#files .name")).to_have_text(["old.txt", "good.txt"])
        self.ask("Well?")
        self.answered()
        expect(page.locator(".user li").first).to_contain_text("is not UTF-8")

    def test_a_question_is_not_answered_without_its_file(self):
        page = self.start()
        expect(page.locator("#model")).to_contain_text("tokens")
        self.server.send_signal(signal.SIGSTOP)
        self.attach(bad=BROKEN)
        self.ask("When?")
        self.server.send_signal(signal.SIGCONT)
        expect(self.alert).to_contain_text("is damaged")
        expect(self.question).to_have_value("When?")
        self.assertEqual(self.requests(), [])

    def test_a_file_that_is_attached_during_an_answer_shows_and_joins_the_next(self):
        page = self.start_scripted()
        self.ask("First")
        self.say(text="One")
        self.attach(notes=b"The ferry leaves at noon.")
        expect(page.locator("#files li:not([aria-busy])")).to_contain_text("notes.txt")
        self.reply(".")
        self.ask("Second")
        self.reply("Two.")
        self.assertRegex(json.dumps(self.requests()[1]), r"One\..*at noon.*Second")


unittest.main()
