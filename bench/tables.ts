import type { OutputFidelity } from '../src/api/measures.js';
import { dB, ms, percent, size, times } from '../src/report/format.js';
import { markdownTable } from './harness.js';
import type { AblationRow, ModelResults, Results } from './results.js';

const cosine = (fidelity?: OutputFidelity): string => fidelity?.cosine.toFixed(4) ?? '–';
const agreement = (fidelity?: OutputFidelity): string => percent(fidelity?.top1Agreement ?? null);
const sqnr = (fidelity?: OutputFidelity): string => (fidelity ? dB(fidelity.sqnr) : '–');

function paperTables(models: ModelResults[]): string[] {
  const runs = models.flatMap(({ name, ablations }) =>
    ablations.map((run) => ({ ...run, label: [name, run.perTensor ? 'per tensor' : 'per channel'] })),
  );
  const main = runs.map(({ label, fp32, fusionAware: ours }) => [
    ...label,
    ms(fp32.medianMs),
    ms(ours.medianMs),
    ours.fps.toFixed(0),
    times(ours.speedup),
    cosine(ours.fidelity),
    agreement(ours.fidelity),
    `${size(fp32.bytes)} → ${size(ours.bytes)}`,
  ]);
  const ablation = runs.map(({ label, pairs, fusionAware: ours, naive }) => {
    const both = (show: (row: AblationRow) => string | number): string => `${show(ours)} / ${show(naive)}`;
    return [
      ...label,
      pairs,
      `+${(100 * (ours.speedup / naive.speedup - 1)).toFixed(0)} %`,
      both((m) => cosine(m.fidelity)),
      both((m) => agreement(m.fidelity)),
      both((m) => m.nodes),
    ];
  });
  return [
    '## Table 1: fusion-aware INT8 against FP32',
    markdownTable([
      ['Model', 'Weights', 'FP32', 'INT8', 'FPS', 'Speed-up', 'Cosine', 'Top-1 agreement', 'Size'],
      ...main,
    ]),
    '## Table 2: fusion-aware / naive placement',
    markdownTable([
      ['Model', 'Weights', 'Extra pairs', 'Naive latency', 'Cosine', 'Top-1 agreement', 'Nodes'],
      ...ablation,
    ]),
  ];
}

function peerTable({ name, fp32, calibrationSamples, tools, failed }: ModelResults): string[] {
  const rows = tools.map((t) => [
    t.tool,
    ...[t.speedup, t.twoThreads, t.batchOfEight].map((speedup) => (speedup ? times(speedup) : '–')),
    percent(t.fidelity?.answers.agreement ?? null),
    sqnr(t.fidelity),
    t.floatConvs,
    size(t.bytes),
    `${t.seconds.toFixed(0)} s`,
    size(t.peakBytes),
  ]);
  const { samples, answers } = tools[0].fidelity ?? {};
  const judged = answers ? `, judged on ${samples} others, as ${answers.kind}` : '';
  return [
    `### ${name}`,
    `FP32: ${ms(fp32.medianMs)}, ${size(fp32.bytes)}. Calibrated on ${calibrationSamples} samples${judged}.${failed.length ? ` No working model from: ${failed.join(', ')}.` : ''}`,
    markdownTable([
      [
        'Tool',
        'Speed-up',
        'Two threads',
        'Batch of 8',
        'Answers',
        'SQNR',
        'Float Convs',
        'Size',
        'Time to quantize',
        'Peak memory',
      ],
      ...rows,
    ]),
  ];
}

function openVinoTable(models: ModelResults[]): string[] {
  const rows = models.flatMap(({ name, openvino = [] }) =>
    openvino.map((row) => [name, row.tool, times(row.speedup), row.floatConvs, dB(row.sqnr)]),
  );
  return rows.length
    ? ['## On OpenVINO', markdownTable([['Model', 'Tool', 'Speed-up', 'Float Convs', 'SQNR'], ...rows])]
    : [];
}

function webTable(models: ModelResults[]): string[] {
  const rows = models.flatMap(({ name, web = [] }) =>
    web.map((row) => [name, row.tool, times(row.speedup), row.sqnr === undefined ? '–' : dB(row.sqnr)]),
  );
  return rows.length ? ['## In WebAssembly', markdownTable([['Model', 'Tool', 'Speed-up', 'SQNR'], ...rows])] : [];
}

export function toMarkdown({ machine, peers, models }: Results): string {
  const versions = Object.entries(peers).map(([name, version]) => `${name} ${version}`);
  const parts = [
    '# Results',
    `${machine.cpu}, ${machine.cores} cores, Node ${machine.node}, onnxruntime-node ${machine.onnxruntime}.${versions.length ? ` Peers: ${versions.join(', ')}.` : ''}`,
    ...paperTables(models),
    '## Beside the peers, on ONNX Runtime',
    ...models.flatMap(peerTable),
    ...webTable(models),
    ...openVinoTable(models),
  ];
  return `${parts.join('\n\n')}\n`;
}
