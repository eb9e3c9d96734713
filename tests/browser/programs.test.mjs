// The pages of real programs: their logs, their story, and the commands that open a run.
import assert from "node:assert/strict";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { drawn, folder, isInSight, role, selected, shell, sizeOf, texts, withReport, write } from "./support.mjs";

const MARKUP = "</script><img src=x onerror=alert(1)>";

// A primary that is killed comes back after its standby has been promoted.
const primary = "[ -e beats ] && echo 'FATAL: two primaries'; for beat in {1..20}; do echo $beat > beats; echo \"beat $beat\"; sleep 0.1; done; sleep 100";
const standby = "sleep 1.2; for word in {a..z}; do echo \"chat $word$word\"; done; echo '# +selected-slave'; echo '# +promoted-slave'; sleep 100";
write("pair.toml", `window = "3s"\n${role("primary", primary, 'log = [{ matches = "two primaries", violates = "one-primary" }]')}${role("standby", standby)}`);
write("kill.toml", 'fault = [{ kind = "kill", target = "primary", at = "1s", for = "500ms" }]');
const PAIR = "run pair.toml --nemesis kill.toml --seeds 1 --no-shrink";

test("the page starts at the cause, and tells what it set off", () =>
  withReport("pair", PAIR, async (page) => {
    assert.match(await selected(page), /fault 1: kill primary/);
    const story = await texts(page, ".story .what");
    assert.deepEqual(story.map((line) => line.slice(0, 17)), ["fault 1: kill pri", "# +promoted-slave", "fault 1 ends", "FATAL: two primar", "breaks `one-prima"]);
    assert.ok((await texts(page, ".diagram .label")).some((label) => label.startsWith("2. +promoted")));
    await page.locator(".logs").scrollIntoViewIfNeeded();
    assert.ok(await isInSight(page.locator(".logs .selected.fault")));
  }));

test("a log is one node's or all merged, is searched and copied, and keeps in step with the diagram", () =>
  withReport("pair", PAIR, async (page) => {
    const nodes = async () => [...new Set((await texts(page, ".logs .log .who")).map((name) => name.trim()))].sort();
    assert.deepEqual(await nodes(), ["primary", "standby"]);
    await page.selectOption(".log-controls select", "1");
    assert.deepEqual(await nodes(), ["standby"]);
    assert.ok((await page.locator(".logs .fault").count()) >= 2 && (await page.locator(".logs .witness").count()) === 1);
    await page.getByText("Copy lines").click();
    assert.match(await page.evaluate(() => navigator.clipboard.readText()), /fault 1: kill.*\n(.* standby +chat \w\w\n){26}/);

    await page.selectOption(".log-controls select", "");
    await page.fill("[name=search]", "no such line");
    assert.equal(await page.locator(".log-controls output").innerText(), "No line matches");
    await page.fill("[name=search]", 'primary "BEAT 7"');
    assert.deepEqual([...new Set(await texts(page, ".logs mark"))], ["beat 7"]);
    await page.press("[name=search]", "Enter");
    assert.match(await selected(page), /primary logs: beat 7/);
    assert.ok((await drawn(page)).includes(Number(await page.locator(".logs .selected").getAttribute("data-event"))));

    await page.fill("[name=search]", "");
    await page.locator(".diagram .mark.log", { hasText: "promoted" }).dispatchEvent("click");
    await page.locator(".logs").scrollIntoViewIfNeeded();
    assert.match(await page.locator(".logs .selected").innerText(), /promoted/);
    assert.ok(await isInSight(page.locator(".logs .selected")));
  }));

test("an event's command opens a shell at that moment, on a node that is up", () =>
  withReport("pair", PAIR, async (page) => {
    const command = () => page.locator(".detail code").innerText();
    assert.deepEqual(await texts(page, ".detail option:disabled"), ["primary (down)"]);
    assert.equal(shell(await command(), "hostname").stdout, "standby\n");
    await page.locator(".logs .log", { hasText: /beat 4$/ }).first().click();
    await page.click(".detail .copy");
    assert.equal(shell(await page.evaluate(() => navigator.clipboard.readText()), "cat beats").stdout, "4\n");
  }));

test("a program's output and connections are drawn, and stay text", () => {
  const script = String.raw`printf '${MARKUP}\xff\0\n\033[31mred\033[0m\n'; exec 3<>/dev/tcp/b/80 || exit 3`;
  write("it's<i>.toml", role("a", script) + role("b", "sleep 100"));
  return withReport("hostile", "run it's<i>.toml --seeds 1", async (page) => {
    const lines = await texts(page, ".logs .log");
    assert.ok(lines[0].endsWith(String.raw`${MARKUP}\xff\u{0}`) && lines[1].endsWith("  red"), lines.join("\n"));
    await page.fill("[name=search]", "<img (1");
    assert.deepEqual(await texts(page, ".logs mark"), ["<img", "(1"]);
    await page.press("[name=search]", "Enter");
    assert.ok((await selected(page)).includes(MARKUP));
    assert.equal(shell(await page.locator(".detail code").innerText(), "hostname").stdout, "a\n");
    await page.check("[value=events]");
    assert.ok((await page.locator(".events").innerText()).includes(MARKUP));
    assert.equal(await page.locator("img, i").count(), 0);
    assert.ok((await page.locator(".diagram .connection").count()) > 0);
    await page.uncheck("[name=connections]");
    assert.equal(await page.locator(".diagram .connection").count(), 0);
  });
});

test("the last lines of a program that dies are shown as lines", () => {
  write("dies.toml", role("a", `echo '${MARKUP}'; echo 'Aborting.'; exit 3`));
  return withReport("dies", "run dies.toml --seeds 1", async (page) => {
    assert.match(await page.locator(".explanation").innerText(), /status 3\. Its output ends:$/);
    assert.equal(await page.locator(".last-lines").innerText(), `${MARKUP}\nAborting.`);
  });
});

test("a flood of output gives a bounded page, which says what it left out and how to get it", () => {
  const [lines, width] = [34_000, 2_100];
  const flood = `seq -f "%05g$(printf '<%.0s' $(seq ${width - 5}))" ${lines}; sleep 100`;
  write("flood.toml", `window = "1s"\n${role("noisy", flood)}${role("quiet", "sleep 0.5; echo still heard; sleep 100")}`);
  return withReport("flood", "replay flood.toml --seed 0", async (page) => {
    assert.ok(sizeOf("flood") > 1e6 && sizeOf("flood") < 10e6);
    const notice = page.locator(".notice.output");
    const [leftOut] = (await notice.innerText()).match(/noisy has (\d+) lines left out and \d+ lines cut short/).slice(1).map(Number);
    await page.selectOption(".log-controls select", "0");
    await page.getByText("Copy lines").click();
    const log = await page.evaluate(() => navigator.clipboard.readText());
    const gaps = [...log.matchAll(/⋮ ([\d,]+) lines? of noisy left out/g)].map(([, count]) => Number(count.replace(",", "")));
    assert.equal(gaps.reduce((sum, count) => sum + count), leftOut);
    assert.equal(leftOut + log.match(/<… \(100 bytes more\)/g).length, lines);
    await page.selectOption(".log-controls select", "1");
    assert.match(await page.locator(".logs").innerText(), /still heard/);

    assert.equal(shell(await notice.locator("code").innerText()).status, 0);
    assert.equal(statSync(join(folder, "exported/noisy/output.log")).size, lines * (width + 1));
    assert.equal(readFileSync(join(folder, "exported/quiet/output.log"), "utf8"), "still heard\n");
  });
});
