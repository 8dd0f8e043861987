import { jest } from '@jest/globals';
import { WorkerStatus } from '#libs/engine/pipeline';
import { customers, rowsUpTo } from '#test/customers';

const ROWS = 9000;

test.each([
  ['unique keys', {}],
  ['winnerBy', { winnerBy: 'score' }],
])(
  'a source that publishes a commit in many transactions knows its total throughout, with %s',
  async (_, pipeline) => {
    const { project, table } = await customers({
      table: { rows: rowsUpTo(ROWS / 3) },
      pipeline,
      limits: { batch: '64KB' },
    });
    await project.runOnce({ roles: ['source'] });
    await table.commit({ overwrite: `SELECT * REPLACE (name || '!' AS name) FROM (${rowsUpTo(ROWS)})` });

    const seen = [];
    const { update } = WorkerStatus.prototype;
    const spy = jest.spyOn(WorkerStatus.prototype, 'update').mockImplementation(function (values) {
      update.call(this, values);
      if (values?.step?.left !== undefined) seen.push([this.report().written, values.step.left]);
    });
    const run = await project.runOnce({ roles: ['source'] }).finally(() => spy.mockRestore());

    expect(seen.length).toBeGreaterThan(1);
    expect(seen.map(([written, left]) => written + left)).toEqual(seen.map(() => ROWS));
    expect(run.source().step).toBeUndefined();
  },
);
