// What each refinement is worth: SQNR with all of them, and the change from leaving each one out.
import { DEFAULTS } from '../dist/choices.js';
import { withData } from '../dist/data/open.js';
import { Job } from '../dist/job.js';
import { makeJudge } from '../dist/measure/judge.js';
import { readModel } from '../dist/onnx/read.js';
import { place } from '../dist/plan/place.js';
import { prepare } from '../dist/prepare/prepare.js';
import { ALL_STEPS } from '../dist/refine/choose-recipe.js';
import { refine } from '../dist/refine/refine.js';
import { quantizedGraph } from '../dist/refine/refined.js';
import { worstOutput } from '../dist/report/format.js';
import { TARGETS } from '../dist/targets/targets.js';
import { markdownTable, readManifest } from './harness.js';

const job = new Job();
const settings = { ...DEFAULTS, target: TARGETS.cpu, perTensor: false, naive: false };

async function measure(file, calib, held) {
  const { feed } = await calib.first();
  const graph = await prepare({
    name: file.name,
    original: file.graph,
    modern: file.modernized(),
    target: settings.target,
    feed,
    job,
  });
  const [placement, judge] = [place(graph, settings), await makeJudge(file.graph, held)];
  const score = async (steps) => {
    const refined = await refine(graph, placement, calib, { ...settings, steps }, job);
    return worstOutput((await judge(quantizedGraph(refined, placement, settings), '')).summary().outputs).sqnr;
  };
  const all = await score(ALL_STEPS);
  const column = [`${all.toFixed(1)} dB`];
  for (const steps of [...ALL_STEPS.map((left) => ALL_STEPS.filter((step) => step !== left)), []]) {
    column.push(
      ((await score(steps)) - all).toLocaleString('en', {
        signDisplay: 'exceptZero',
        minimumFractionDigits: 1,
        maximumFractionDigits: 1,
      }),
    );
  }
  return column;
}

const columns = [
  ['', 'With every step', ...ALL_STEPS.map((step) => `Without ${step}`), 'Without any (`--effort fast`)'],
];
for (const entry of readManifest(process.argv[2], process.argv[3]).filter((model) => model.eval)) {
  const file = readModel(entry.model);
  const open = (folder, limit, work) =>
    withData(folder, file.graph, { options: entry.options, limit, job }, ({ all }) => work(all.take(limit)));
  const column = await open(entry.calib, DEFAULTS.samples, (calib) =>
    open(entry.eval, DEFAULTS.evalSamples, (held) => measure(file, calib, held)),
  );
  columns.push([entry.name, ...column]);
  console.error(columns.at(-1).join('  '));
}
console.log(markdownTable(columns[0].map((_, row) => columns.map((column) => column[row]))));
