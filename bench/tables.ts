// Formats results.json as results.md. A peer is another quantizer.

import type { OutputFidelity, TaskAgreement } from '../src/common/api/measures.js';
import { formatBytes, formatDb, formatMs, formatPercent, formatRatio } from '../src/common/format.js';
import { INTEGER_CONV, INTEGER_MATMUL } from '../src/evaluation/kernels/kernels.js';
import { markdownTable } from './harness.js';
import type { Ablation, AblationRow, FolderResults, ModelResults, Results } from './results.js';

const cosine = (fidelity?: OutputFidelity): string => fidelity?.cosine.toFixed(4) ?? '–';
const agreement = (fidelity?: OutputFidelity): string => formatPercent(fidelity?.top1Agreement ?? null);
const sqnr = (fidelity?: OutputFidelity): string => (fidelity ? formatDb(fidelity.sqnr) : '–');

/** Returns how much longer the naive model takes than the fusion-aware one, in per cent with a sign. */
function naiveLatency({ fusionAware, naive }: Ablation): string {
  const excess = Math.round(100 * (fusionAware.speedup / naive.speedup - 1));
  return excess.toLocaleString('en', { signDisplay: 'exceptZero' });
}

function paperTables(models: ModelResults[]): string[] {
  const runs = models.flatMap(({ name, ablations }) =>
    ablations.map((run) => ({ ...run, label: [name, run.perTensor ? 'per-tensor' : 'per-channel'] })),
  );
  const main = runs.map(({ label, fp32, fusionAware: ours }) => [
    ...label,
    formatMs(fp32.medianMs),
    formatMs(ours.medianMs),
    ours.fps.toFixed(0),
    formatRatio(ours.speedup),
    cosine(ours.fidelity),
    agreement(ours.fidelity),
    `${formatBytes(fp32.bytes)} → ${formatBytes(ours.bytes)}`,
  ]);
  const ablation = runs.map((run) => {
    const { label, pairs, fusionAware: ours, naive } = run;
    const both = (show: (row: AblationRow) => string | number): string => `${show(ours)} / ${show(naive)}`;
    return [
      ...label,
      pairs,
      `${naiveLatency(run)}%`,
      both((m) => cosine(m.fidelity)),
      both((m) => agreement(m.fidelity)),
      both((m) => m.nodes),
    ];
  });
  return [
    "## The paper's tables",
    '### Table 1: fusion-aware INT8 against FP32',
    markdownTable([
      ['Model', 'Weights', 'FP32', 'INT8', 'FPS', 'Speed-up', 'Cosine', 'Top-1 agreement', 'Size'],
      ...main,
    ]),
    '### Table 2: fusion-aware / naive placement',
    markdownTable([
      ['Model', 'Weights', 'Extra Q/DQ pairs', 'Naive latency', 'Cosine', 'Top-1 agreement', 'Nodes'],
      ...ablation,
    ]),
  ];
}

/** The paper's Tables 1 and 2, per-tensor / per-channel: speed-up, cosine, top-1 agreement, naive latency and naive cosine. */
const PAPER: Record<string, string[]> = {
  'ResNet50 v2': ['2.42×', '0.980 / 0.988', '94.8 / 95.3%', '+15%', '0.972 / 0.982'],
  MobileNetV2: ['1.33×', '0.970 / 0.990', '89.9 / 93.8%', '+49%', '0.954 / 0.976'],
  'EfficientNet-Lite4': ['1.41×', '0.885 / 0.946', '83.1 / 89.8%', '+20%', '0.692 / 0.756'],
};

function besideThePaper(models: ModelResults[]): string[] {
  const rows = models.flatMap(({ name, paper = '', ablations }) => {
    if (!PAPER[paper] || !ablations.length) return [];
    const both = (show: (run: Ablation) => string | undefined): string => ablations.map(show).join(' / ');
    const ours = [
      `${both((run) => run.fusionAware.speedup.toFixed(2))}×`,
      both((run) => run.fusionAware.fidelity?.cosine.toFixed(3)),
      `${both((run) => run.fusionAware.fidelity?.top1Agreement?.toFixed(1))}%`,
      `${both(naiveLatency)}%`,
      both((run) => run.naive.fidelity?.cosine.toFixed(3)),
    ];
    return [
      [`${paper}, the paper`, ...PAPER[paper]],
      [`${name}, ours`, ...ours],
    ];
  });
  const header = ['Per-tensor / per-channel', 'Speed-up', 'Cosine', 'Top-1 agreement', 'Naive latency', 'Naive cosine'];
  return rows.length ? ['### Beside the paper', markdownTable([header, ...rows])] : [];
}

/** Names the tools that gave no working model. */
function describeFailures(entries: readonly { name: string; failed: string[] }[]): string[] {
  const failures = entries.flatMap(({ name, failed }) => failed.map((tool) => `${tool} on ${name}`));
  return failures.length ? [`No working model came from: ${failures.join(', ')}.`] : [];
}

function peerTable(models: ModelResults[]): string[] {
  const rows = models.flatMap(({ name, tools }) =>
    tools.map((row, index) => [
      index ? '' : `**${name}** (${row.fidelity?.samples ?? 0})`,
      row.tool,
      formatPercent(row.fidelity?.answers.agreement ?? null),
      sqnr(row.fidelity),
      ...[row.speedup, row.twoThreads, row.batchOfEight].map((speedup) => (speedup ? formatRatio(speedup) : '–')),
      formatBytes(row.bytes),
      `${row.seconds.toFixed(0)} s`,
      formatBytes(row.peakBytes),
    ]),
  );
  const header = [
    'Model (samples)',
    'Tool',
    'Agreement',
    'SQNR',
    'Speed-up',
    'Two threads',
    'Batch of 8',
    'Size',
    'Time to quantize',
    'Peak memory',
  ];
  return ['## Against other quantizers', markdownTable([header, ...rows]), ...describeFailures(models)];
}

function formatDistance({ divergence, spectralDistance }: TaskAgreement): string {
  if (divergence !== undefined) return `${(1000 * divergence).toFixed(1)} mnats`;
  return spectralDistance === undefined ? '–' : `${spectralDistance.toFixed(2)} dB`;
}

function folderTable(folders: FolderResults[]): string[] {
  const rows = folders.flatMap(({ name, fp32Bytes, samples, tools }) =>
    tools.map((row, index) => [
      index ? '' : `**${name}** (${samples})`,
      row.tool,
      formatPercent(row.answers.agreement),
      formatDistance(row.answers),
      (row.bytes / fp32Bytes).toFixed(2),
      formatRatio(row.speedup),
      row.promptSpeedup ? formatRatio(row.promptSpeedup) : '–',
      `${row.seconds.toFixed(0)} s`,
      formatBytes(row.peakBytes),
    ]),
  );
  if (!rows.length) return [];
  const header = [
    'Model (samples)',
    'Tool',
    'Agreement',
    'Distance',
    'Size over FP32',
    'Speed-up',
    'Prefill',
    'Time to quantize',
    'Peak memory',
  ];
  return [
    '## Text and speech',
    "Distance is the next token's KL divergence in thousandths of a nat (mnats), or that between spectrograms. For a model that generates text, the speed-up is that of one token.",
    markdownTable([header, ...rows]),
    ...describeFailures(folders),
  ];
}

function profileTable(models: ModelResults[]): string[] {
  const rows = models.flatMap(({ name, profile }) => {
    if (!profile) return [];
    const largest = profile.operators
      .filter(({ operator }) => !INTEGER_CONV.test(operator) && !INTEGER_MATMUL.test(operator))
      .slice(0, 3)
      .map(({ operator, count, ms }) => `${count} ${operator}: ${formatPercent((100 * ms) / profile.totalMs)}`);
    return [[name, formatPercent(100 - profile.outsideIntegerLayers), largest.join('; ')]];
  });
  const header = ['Model', 'In integer Convs and MatMuls', 'The three largest other kernels'];
  return ["## Where the time of Kenosis's files goes", markdownTable([header, ...rows])];
}

function openVinoTable(models: ModelResults[]): string[] {
  const rows = models.flatMap(({ name, openvino = [] }) =>
    openvino.map((row) => [name, row.tool, formatRatio(row.speedup), row.floatConvs, formatDb(row.sqnr)]),
  );
  return rows.length
    ? ['## On OpenVINO', markdownTable([['Model', 'Tool', 'Speed-up', 'Float Convs', 'SQNR'], ...rows])]
    : [];
}

function webTable(models: ModelResults[]): string[] {
  const rows = models.flatMap(({ name, web = [] }) =>
    web.map((row) => [name, row.tool, formatRatio(row.speedup), row.sqnr === undefined ? '–' : formatDb(row.sqnr)]),
  );
  return rows.length ? ['## In WebAssembly', markdownTable([['Model', 'Tool', 'Speed-up', 'SQNR'], ...rows])] : [];
}

/** Describes the machine and the tools' versions, in two sentences. */
export function describeMachine({ machine, peers }: Results): string {
  const versions = Object.entries(peers).map(([name, version]) => `${name} ${version}`);
  const vnni = machine.vnni === null ? '' : ` ${machine.vnni ? 'with' : 'without'} VNNI,`;
  return `${machine.cpu}, ${machine.cores} cores,${vnni} Node ${machine.node}, onnxruntime-node ${machine.onnxruntime}.${versions.length ? ` Peers: ${versions.join(', ')}.` : ''}`;
}

/** Formats every table, each under its heading. */
export function formatTables({ models, folders }: Results): string {
  return [
    ...peerTable(models),
    ...folderTable(folders),
    ...paperTables(models),
    ...besideThePaper(models),
    ...profileTable(models),
    ...webTable(models),
    ...openVinoTable(models),
  ].join('\n\n');
}

export const toMarkdown = (results: Results): string =>
  `# Results\n\n${describeMachine(results)}\n\n${formatTables(results)}\n`;
