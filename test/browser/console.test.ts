// Drives the console of the running demo. With TAILRACE_SCREENSHOTS set to a folder, it saves pictures there.
import { overviewOf } from '#libs/engine/operations';
import { startDemo } from '#test/install/demo';
import { eventually, temporaryFolder } from '#test/project';
import { queryOnce } from '#test/stack';
import { twoHundredStatuses } from '#test/statuses';
import { CosmosClient } from '@azure/cosmos';
import { existsSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { parse } from 'yaml';

const executablePath = process.env.PATH.split(delimiter)
  .flatMap((folder) => ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)))
  .find(existsSync);
const QUIET = ['gpu', 'quic', 'background-networking', 'component-update', 'sync'].map(
  (feature) => `--disable-${feature}`,
);
const MARKUP = '<img src=x onerror=alert(1)>';
const TABLE = 'tailrace_demo.customers';

(executablePath ? describe : describe.skip)(
  `the console${executablePath ? '' : ' (skipped: no Chromium on PATH)'}`,
  () => {
    let demo, browser, page, url, sinks;
    const problems = [];
    const sql = (text) => queryOnce(sinks.app.url, text);
    const button = (name) => page.getByRole('button', { name, exact: true });
    const tab = (name) => page.getByRole('tab', { name });
    const sees = (text, within = page.getByRole('tabpanel')) => within.getByText(text).first().waitFor();
    const picture = (name, of = page) =>
      process.env.TAILRACE_SCREENSHOTS &&
      of.screenshot({ path: join(process.env.TAILRACE_SCREENSHOTS, `${name}.png`), fullPage: of === page });

    async function lookUp(key) {
      await tab('Look up a key').click();
      await page.getByLabel('Key', { exact: true }).fill(key);
      await page.keyboard.press('Enter');
    }

    beforeAll(async () => {
      const folder = temporaryFolder();
      demo = startDemo(folder, ['--keep-running']);
      url = await demo.consoleUrl();
      ({ sinks } = parse(
        readFileSync(join(folder, '.tailrace/demo/tailrace.yaml'), 'utf8'),
      ).pipelines.customers);
      browser = await chromium.launch({ executablePath, args: [...QUIET, '--no-first-run'] });
      page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
      page.setDefaultTimeout(100_000);
      page.on('pageerror', (error) => problems.push(error.message));
      page.on('dialog', (dialog) => (problems.push('markup ran'), dialog.dismiss()));
      page.on(
        'request',
        (request) => request.url().startsWith(url) || problems.push(`fetched ${request.url()}`),
      );
      await page.goto(url);
    }, 500_000);

    afterEach(() => expect(problems.splice(0)).toEqual([]));
    afterAll(() => Promise.all([browser?.close(), demo?.interrupt()]));

    test('draws each pipeline from its source to its sinks, with rates that move', async () => {
      await page.getByRole('region', { name: 'Postgres sink app' }).waitFor();
      expect(await page.getByRole('link').locator('.name').allTextContents()).toEqual([
        'customers',
        'orders',
        'order_totals',
      ]);
      await sees(/^[1-9][\d,]* rows\/s$/, page.getByRole('region', { name: 'Cosmos DB sink web' }));
      await eventually(async () => /L.*L/.test(await page.locator('.chart path').first().getAttribute('d')));
    });

    test('pauses and resumes a sink by keyboard, and keeps the focus through live updates', async () => {
      const card = page.getByRole('region', { name: 'Postgres sink app' });
      const focused = () => page.evaluate('document.activeElement.getAttribute("aria-label")');
      for (let presses = 0; (await focused()) !== 'Pause sink app'; presses++) {
        expect(presses).toBeLessThan(15);
        await page.keyboard.press('Tab');
      }
      await page.keyboard.press('Enter');
      await sees('paused', card);
      await sees(/\d+ rows, /, card);
      expect(await focused()).toBe('Resume sink app');
      await page.keyboard.press('Enter');
      await sees('running', card);
      await tab('Parked rows').press('ArrowLeft');
      expect(await tab('Verify').getAttribute('aria-selected')).toBe('true');
    });

    test('looks up a key, shows markup in a row as text, and verifies and repairs it', async () => {
      await sql(`UPDATE ${TABLE} SET name = '${MARKUP}' WHERE customer_id = 'C01501'`);
      await lookUp('C01501');
      await sees(MARKUP, page.locator('td.differs'));
      expect(await page.locator('td.differs').count()).toBe(1);
      await picture('lookup');

      await tab('Verify').click();
      await button('Verify now').click();
      await sees('app has 0 missing, 1 different and 0 extra rows');
      await sees(MARKUP);
      await picture('verify');
      await button('Repair').click();
      await sees('Repaired, and compared again.');
      await sees('app equals the source');
      expect(await sql(`SELECT name FROM ${TABLE} WHERE customer_id = 'C01501'`)).toEqual([
        { name: 'Customer 1501' },
      ]);
    });

    test('lists a parked row with markup in its error as text, and retries it', async () => {
      await button('Pause pipeline customers').click();
      await sees('paused', page.getByRole('region', { name: 'Postgres sink app' }));
      await sql(
        `DELETE FROM ${TABLE} WHERE customer_id = 'C01502'; ALTER TABLE ${TABLE} ADD CONSTRAINT "${MARKUP}" CHECK (customer_id <> 'C01502')`,
      );
      await button('Resume pipeline customers').click();
      await button('Repair').click();
      await tab('Parked rows').click();
      await sees(MARKUP, page.locator('td.reason'));
      await picture('parked');
      await sql(`ALTER TABLE ${TABLE} DROP CONSTRAINT "${MARKUP}"`);
      await button('Retry parked rows').click();
      await sees('No row is parked');
      expect(await sql(`SELECT name FROM ${TABLE} WHERE customer_id = 'C01502'`)).toHaveLength(1);
    });

    test('asks before a resync', async () => {
      const resyncs = () => demo.output.split('because an operator asked').length - 1;
      await button('Resync…').click();
      await picture('confirm');
      await page.keyboard.press('Escape');
      await button('Resync…').click();
      await button('Resync').click();
      await eventually(() => resyncs() === 1);
    });

    test('follows the colour scheme, and fits a narrow window', async () => {
      const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
      const light = await background();
      await picture('light');
      await page.emulateMedia({ colorScheme: 'dark' });
      expect(await background()).not.toBe(light);
      await picture('dark');
      await page.setViewportSize({ width: 390, height: 800 });
      expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(390);
      await picture('narrow');
    });

    test('shows markup in a column name as text', async () => {
      const cosmos = new CosmosClient({ endpoint: sinks.web.endpoint, key: sinks.web.auth.key });
      await cosmos
        .database(sinks.web.database)
        .container('orders')
        .items.create({ id: 'marked', '<img/src>': 'x' });
      cosmos.dispose();
      await page.getByRole('link', { name: /^orders/ }).click();
      await page.getByRole('heading', { name: 'orders' }).waitFor();
      await eventually(async () => {
        await lookUp('marked');
        await page.getByRole('cell', { name: '<img/src>', exact: true }).waitFor({ timeout: 5000 });
      }, 90_000);
      expect(await page.locator('main img').count()).toBe(0);
    });

    test("sums up 200 pipelines with their problems first, filters them, and shows a source's warning", async () => {
      const pipelines = twoHundredStatuses();
      const json = { pipelines, overview: { ...overviewOf(pipelines), hasMany: true } };
      const many = await browser.newPage({ viewport: { width: 1280, height: 800 } });
      many.on('pageerror', (error) => problems.push(error.message));
      await many.route('**/api/status', (route) => route.fulfill({ json }));
      await many.route('**/parked', (route) => route.fulfill({ json: { total: 0, rows: [] } }));
      await many.goto(url);
      await many.getByText('40 stopped').waitFor();
      const names = () => many.locator('tbody a').allTextContents();
      expect(await many.getByText('GRANT INSERT').count()).toBe(1);
      expect((await names()).slice(39, 43)).toEqual(['gold.t199', 'gold.t077', 'gold.t099', 'gold.t050']);
      await picture('overview', many);

      await many.getByRole('searchbox').fill('t09 warn');
      expect(await names()).toEqual(['gold.t099']);
      await many.getByRole('navigation').getByText('gold.t099').click();
      await many.getByText('Source: 3 values of "price" do not fit <b>its</b> type.').waitFor();
      await many.close();
    });

    test('ends with the demo on Ctrl-C, and the page says so', async () => {
      expect(await demo.interrupt()).toBe(0);
      await sees('The console does not answer', page.getByRole('alert'));
      await expect(sql('SELECT 1')).rejects.toThrow();
    });
  },
);
