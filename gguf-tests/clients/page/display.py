"""What the page shows, and how it takes the keyboard and a finger."""

import unittest

from browsers import PHONE, button
from harness import PageTest, expect

LINES = """(element) => {
    const range = new Range();
    range.selectNodeContents(element);
    return range.getClientRects().length;
}"""


class Display(PageTest):
    def test_a_table_keeps_its_numbers_whole_and_its_columns_aligned(self):
        page = self.start_scripted(viewport=PHONE)
        self.ask("Prices?")
        self.reply(f"| Item | Price |\n|:-:|--:|\n| {'a long name ' * 20} | 12500 |")
        price = page.get_by_role("cell", name="12500")
        expect(price).to_have_css("text-align", "right")
        self.assertEqual(price.evaluate(LINES), 1)

    def test_arithmetic_and_line_breaks_stay_and_a_question_is_rendered(self):
        page = self.start_scripted()
        self.ask("Is `x` **so**?")
        self.reply("It is 5*12*3.\nSo *yes*.")
        expect(page.locator(".assistant em")).to_have_text("yes")
        shown = page.locator(".assistant .text").inner_text()
        self.assertEqual(shown.strip(), "It is 5*12*3.\nSo yes.")
        expect(page.locator(".user strong")).to_have_text("so")

    def test_html_stays_text_wherever_it_is(self):
        page, html = self.start_scripted(), "<img src=x onerror=alert(1)>"
        self.attach(**{html: html.encode()})
        self.ask(html)
        self.say(reasoning=html)
        source = {"text": html, "file": html, "place": "line 1"}
        self.reply(f"**bold** {html}", sources=[source], notices=[html])
        expect(page.locator(".assistant strong")).to_have_text("bold")
        self.assertEqual(page.locator("body").text_content().count(html), 8)
        expect(page.locator("img")).to_have_count(0)

    def test_a_selection_stays_while_the_answer_grows(self):
        page = self.start_scripted()
        self.ask("Well?")
        self.say(text="Marmalade is")
        page.locator(".assistant p", has_text="Marmalade").dblclick(
            position={"x": 20, "y": 10}
        )
        self.reply(" sweet.\n\nIt **is**.")
        expect(page.locator(".assistant strong")).to_be_visible()
        self.assertEqual(page.evaluate("String(getSelection())"), "Marmalade")

    def test_progress_moves_on_between_reports_and_gives_the_time_left(self):
        page = self.start_scripted()
        self.ask("Well?")
        self.say(progress={"total": 577, "cache": 0, "processed": 24, "time_ms": 3000})
        tokens = page.locator("#tokens")
        expect(tokens).to_contain_text(" s left")
        before = int(tokens.text_content().split()[1])
        self.eventually(lambda: int(tokens.text_content().split()[1]) > before)

    def test_stop_and_escape_end_the_request_and_leave_the_focus_in_the_question(self):
        page = self.start_scripted()
        for stop in [lambda: self.click("Stop"), lambda: page.keyboard.press("Escape")]:
            self.ask("Well?")
            self.say(text="So")
            expect(page.locator("[aria-busy] .text")).to_have_text("So")
            stop()
            expect(page.locator("[aria-busy]")).to_have_count(0)
            expect(page.locator(".note").last).to_have_text("Stopped.")
            expect(self.question).to_be_focused()
            self.assertTrue(page.evaluate("asked.at(-1).signal.aborted"))

    def test_on_a_phone_a_finger_can_hit_every_button(self):
        page = self.start_scripted(viewport=PHONE, has_touch=True, is_mobile=True)
        self.ask("Well?")
        self.reply("So.")
        self.attach(notes=b"Notes.")
        expect(button(page, "Remove notes.txt")).to_be_visible()
        for one in page.get_by_role("button").all():
            box = one.bounding_box()
            self.assertGreaterEqual(min(box["width"], box["height"]), 44)


unittest.main()
