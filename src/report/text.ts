import type { Fidelity, FloatRegion, Profile, StoredWeights } from '../common/api/measures.js';
import { SYNTHETIC } from '../common/api/measures.js';
import type {
  AblateResult,
  BenchResult,
  InspectResult,
  ModelSpec,
  QuantizeResult,
  RunSummary,
  TensorInfo,
  TuneResult,
  ValidateResult,
} from '../common/api/results.js';
import {
  describeFidelity,
  describeKernels,
  describePreparation,
  describePreprocessing,
  describeSamples,
  escapeControlCharacters,
  formatBytes,
  formatCount,
  formatDb,
  formatMs,
  formatPercent,
  formatRatio,
} from '../common/format.js';
import { sum } from '../common/math.js';
import { hasEnoughPredictions } from '../evaluation/fidelity/error-summary.js';
import { findWorstOutput, selectMeasuredOutputs } from '../evaluation/fidelity/worst-output.js';
import { MIN_NEUTRAL_SPEEDUP } from '../evaluation/speed/latency.js';
import { describeAgreementLines, describeHeadline, describeOutputSlice, describeWeakEvidence } from './agreement.js';
import {
  createAblationTables,
  createFidelityTable,
  createFloatLayerTable,
  describeAblation,
  describeCheck,
  formatVariantsTable,
  type Table,
} from './tables.js';

type Field = [label: string, text: string];

const LISTED = 10;
const LISTED_REGIONS = 2;
/** A share of the source's size. */
const SMALLER = 0.95;
/** In per cent. Below this the summary says how to keep more answers. */
const GOOD_AGREEMENT = 95;

/** Columns of figures go to the right. */
function renderTable(table: Table): string {
  const cells = table.map((row) => row.map(escapeControlCharacters));
  const columns = cells[0].map((_, column) => ({
    width: cells.reduce((widest, row) => Math.max(widest, row[column].length), 0),
    numeric: column > 0 && cells.slice(1).every((row) => /^[-–\d]/.test(row[column])),
  }));
  const line = (row: string[]): string =>
    row
      .map((cell, i) => (columns[i].numeric ? cell.padStart(columns[i].width) : cell.padEnd(columns[i].width)))
      .join('  ');
  return cells.map((row) => line(row).trimEnd()).join('\n');
}

const renderFields = (fields: Field[]): string =>
  fields.map(([label, text]) => `${label.padEnd(15)}${escapeControlCharacters(text)}`).join('\n');
const paragraphs = (...parts: (string | false | null | undefined)[]): string => parts.filter(Boolean).join('\n\n');
/** The label stands beside the first line. With no line to show, there is no field. */
function labelled(label: string, ...lines: (string[] | string | false | 0 | null | undefined)[]): Field[] {
  return lines.flatMap((line) => line || []).map((text, i) => [i ? '' : label, text]);
}

/** A line for each reason, in the order in which they first come. */
function byReason<T extends { reason: string }>(
  items: readonly T[],
  line: (own: T[], reason: string) => string,
): string[] {
  const reasons = [...new Set(items.map(({ reason }) => reason))];
  return reasons.map((reason) =>
    line(
      items.filter((item) => item.reason === reason),
      reason,
    ),
  );
}
const skippedNote = (skipped: string[]): string =>
  skipped.length ? `, ${formatCount(skipped.length, 'damaged file')} skipped` : '';
const shortList = (names: string[], most = LISTED): string =>
  names.slice(0, most).join(', ') + (names.length > most ? `, and ${names.length - most} more` : '');

const describeShapes = (shapes: Record<string, number[]>): string =>
  Object.entries(shapes)
    .map(([name, dims]) => `${name}=${dims.join('x')}`)
    .join(' ');

function describeRegions(regions: readonly FloatRegion[]): string[] {
  return byReason(regions, (own, reason) => {
    const names = own.map(({ first, last, layers }) => (layers > 1 ? `${first} to ${last}` : first));
    return `${formatCount(sum(own.map(({ layers }) => layers)), 'layer')} (${reason}): ${shortList(names, LISTED_REGIONS)}`;
  });
}

function describeWeights({ largeFloats, ...counts }: StoredWeights): string[] {
  const total = sum(Object.values(counts));
  const shares = Object.entries(counts)
    .filter(([, values]) => values)
    .map(([type, values]) => `${formatPercent((100 * values) / total)} ${type}`);
  const kept = byReason(largeFloats, (own, reason) => {
    const names = own.map(({ name }) => name);
    return `${formatBytes(sum(own.map(({ bytes }) => bytes)))} in float (${reason}): ${shortList(names, LISTED_REGIONS)}`;
  });
  return [`${formatCount(total, 'value')}: ${shares.join(', ')}`, ...kept];
}

const answerFields = (fidelity: Fidelity, flag: string): Field[] =>
  labelled('Answers', describeAgreementLines(fidelity, flag));

function runFields(summary: RunSummary, { answers, on }: QuantizeResult['fidelity']): Field[] {
  const { calibration, floatLayers, floatRegions, budget, layerWidths: widths, fixedShapes } = summary;
  const samples = formatCount(calibration.samples, 'sample') + skippedNote(calibration.skipped);
  const outsideRegions = floatLayers.filter(({ reason }) => !floatRegions.some((region) => region.reason === reason));
  const floats = byReason(outsideRegions, (own, reason) => {
    const names = own.map(({ name }) => name);
    return `${formatCount(names.length, 'layer')} (${reason}): ${shortList(names, LISTED_REGIONS)}`;
  });
  const cost = budget?.layersInFloat.length
    ? `met with ${formatCount(budget.layersInFloat.length, 'layer')} in float, which do about ${budget.workInFloat.toFixed(0)} % of the work`
    : 'met with no layer kept in float';
  const doubt = budget?.minAgreement ? describeWeakEvidence(answers, budget.minAgreement) : undefined;
  return [
    ...labelled('Report', summary.report),
    ...labelled('Preprocessing', on !== SYNTHETIC && describePreparation(summary)),
    ['Calibration', calibration.samples ? samples : 'none'],
    ...labelled('Budget', budget && (doubt ? `${cost}, but ${doubt}` : cost)),
    ...labelled('Fixed sizes', fixedShapes && `${describeShapes(fixedShapes)}, from the samples, --size or --shape`),
    ...labelled(
      'Activations',
      widths && `8 bits into ${formatCount(widths.eightBit, 'layer')}, 16 bits into ${widths.sixteenBit}`,
    ),
    ...labelled('In float', [...describeRegions(floatRegions), ...floats]),
  ];
}

function folderFields({ graphs, unquantized, leftOut }: NonNullable<QuantizeResult['folder']>): Field[] {
  const line = (own: { path: string }[], reason: string): string => {
    const paths = own.map(({ path }) => path);
    return `${shortList(paths, LISTED_REGIONS)} (${reason})`;
  };
  return [
    ['Graphs', graphs.join(', ')],
    ...labelled('Copied', byReason(unquantized, line)),
    ...labelled('Left out', byReason(leftOut, line)),
  ];
}

function describePrompt({ prompt }: NonNullable<QuantizeResult['generation']>): string {
  const latency = `${formatMs(prompt.fp32Ms)} → ${formatMs(prompt.int8Ms)} for a prompt of ${formatCount(prompt.tokens, 'token')}`;
  if (prompt.speedup >= MIN_NEUTRAL_SPEEDUP) return `${latency}, ${formatRatio(prompt.speedup)} as fast`;
  return `${latency}: SLOWER than FP32 (${formatRatio(prompt.speedup)})`;
}

const RAN_ON = {
  webgpu: 'Run on WebGPU',
  'cpu with float16 rounding': 'Run on the CPU, with each float16 tensor really rounded',
};
const ranOnLines = ({ ranOn }: Fidelity): string[] => (ranOn ? [RAN_ON[ranOn]] : []);

/** For a target whose kernels and speed the CPU cannot show. */
const UNMEASURED: Partial<Record<QuantizeResult['target'], string[]>> = {
  webgpu: ['not measured. Time it on a GPU with `kenosis bench --provider webgpu`'],
  qnn: [
    'not measured. No NPU has run this file: it was checked on the CPU',
    'The choice of 8 or 16 bits went by the bytes moved and the products, and by no timing',
  ],
};

/** The fidelity of a variant whose samples were not held out, if there is one, since one line speaks for them all. */
function weakestClaim({ fidelity, variants = [] }: QuantizeResult): QuantizeResult['fidelity'] {
  return variants.find((variant) => !variant.leftOut && variant.fidelity?.heldOut === false)?.fidelity ?? fidelity;
}

export function formatQuantizeSummary(result: QuantizeResult): string {
  if (result.variants)
    return paragraphs(
      renderFields([
        ['Answers', `of each variant below. Measured on ${describeSamples(weakestClaim(result))}`],
        ['Wrote', result.output.path ?? ''],
        ...(result.folder ? folderFields(result.folder) : []),
      ]),
      formatVariantsTable(result),
    );
  const unmeasured = UNMEASURED[result.precision === 'fp16' ? 'webgpu' : result.target];
  const { source, output, kernels, fidelity, speed, needs, folder, generation, realTime } = result;
  const byToken = generation && !result.sound && !result.preprocessing;
  const shown = fidelity.unearned ? fidelity.outputs.slice(0, 1) : fidelity.outputs.filter(({ indices }) => !indices);
  const outputs = shown.map(
    (o) => (fidelity.outputs.length > 1 && !fidelity.unearned ? `${o.name}: ` : '') + describeFidelity(o),
  );
  const latency = byToken
    ? `${(1000 / speed.fp32Ms).toFixed(0)} → ${(1000 / speed.int8Ms).toFixed(0)} tokens a second on one thread`
    : `${formatMs(speed.fp32Ms)} → ${formatMs(speed.int8Ms)} on one thread`;
  const inIntegers = kernels.integerConvs + kernels.integerMatMuls > 0;
  const verdict = speed.slowerBecause
    ? [
        `SLOWER than FP32 on this machine: ${latency} (${formatRatio(speed.speedup)})`,
        `Largest cause: ${speed.slowerBecause}`,
        'To plan for this machine, run `kenosis tune -o here.json`, and quantize with `--device here.json`',
      ]
    : [`${latency}, ${formatRatio(speed.speedup)} as fast`];
  if (byToken && inIntegers) verdict.push(describePrompt(generation));
  const late = generation?.longContext;
  if (late && inIntegers)
    verdict.push(
      `${formatMs(late.fp32Ms)} → ${formatMs(late.int8Ms)} for a token after ${late.tokens}, ${formatRatio(late.speedup)} as fast`,
    );
  if (realTime)
    verdict.push(`${realTime.fp32.toFixed(1)} → ${realTime.int8.toFixed(1)} seconds of sound for each second`);
  if (speed.noisy) verdict.push('The timing was too noisy to trust. Run `kenosis bench` on a quiet machine.');
  if (!inIntegers && result.target !== 'openvino' && result.target !== 'tensorrt')
    verdict.push(
      `It computes in float, as FP32 does, and ${output.bytes < SMALLER * source.bytes ? 'only stores its weights in fewer bits' : 'is no smaller. Keep the FP32 model'}`,
    );
  const losesAnswers = hasEnoughPredictions(fidelity.answers) && (fidelity.answers.agreement ?? 100) < GOOD_AGREEMENT;
  const place = result.target === 'web' ? 'in WebAssembly' : `on ${result.target}`;
  if (!result.target.startsWith('cpu')) verdict.push(`Measured on ONNX Runtime's CPU provider, not ${place}`);
  const { byteInput, meanBits } = result;
  const bytesIn = `"${byteInput}" takes bytes as [batch, height, width, channels], and normalizes them itself`;
  const blocks = generation?.blockSize ? `, in blocks of up to ${generation.blockSize} weights` : '';
  return renderFields([
    ...answerFields(fidelity, '--eval'),
    ...labelled(
      '',
      losesAnswers && !result.budget && inIntegers && `To keep more, pass --min-agreement ${GOOD_AGREEMENT}`,
    ),
    ['Wrote', output.path ?? ''],
    ...(folder ? folderFields(folder) : []),
    ...labelled('Needs', needs && `ONNX Runtime ${needs.runtime} or later, for ${needs.because}`, needs?.later),
    ...labelled('Input', byteInput && bytesIn),
    ...runFields(result, fidelity),
    ['Size', `${formatBytes(source.bytes)} → ${formatBytes(output.bytes)}`],
    ...labelled('Weights', describeWeights(result.weights).slice(0, result.precision === 'fp16' ? 1 : undefined)),
    ...labelled('', meanBits && `${meanBits.toFixed(2)} bits for a weight on average, with the scales`),
    ...labelled('Kernels', !unmeasured && describeKernels(kernels) + blocks),
    ...labelled('Fidelity', [...outputs, `against FP32, on ${describeSamples(fidelity)}`, ...ranOnLines(fidelity)]),
    ...labelled('Speed', unmeasured ?? verdict),
  ]);
}

export function formatTuneSummary({ path, cpu, runtime, saturates, storageTypes }: TuneResult): string {
  return renderFields([
    ['Wrote', path ?? ''],
    ['Machine', `${cpu}, on ONNX Runtime ${runtime}`],
    ['Integer sums', saturates ? 'saturate, so weights will be limited' : 'are exact, so weights get their full range'],
    ['Convs fuse on', storageTypes.join(' and ') || 'no type'],
    ['Next', `kenosis quantize model.onnx --calib ./images --device ${path}`],
  ]);
}

export function formatAblateSummary(result: AblateResult): string {
  const wrote = labelled('Wrote', [result.fusionAware.path ?? '', result.naive.path ?? '']);
  const fields = renderFields([
    ['Fidelity', `on ${describeSamples(result.fusionAware.fidelity)}`],
    ...wrote,
    ...runFields(result, result.fusionAware.fidelity),
  ]);
  return paragraphs(fields, ...createAblationTables(result).map(renderTable), describeAblation(result));
}

export function formatBenchSummary({ runtime, threads, warmup, runs, models }: BenchResult): string {
  const rows = models.map((m) => [
    m.path ?? 'model',
    formatMs(m.medianMs),
    `${formatMs(m.p10Ms)} to ${formatMs(m.p90Ms)}`,
    m.fps.toFixed(1),
    formatRatio(m.speedup),
    ...[m.prompt, m.longContext].flatMap((phase) =>
      phase ? [formatMs(phase.medianMs), formatRatio(phase.speedup)] : [],
    ),
    formatBytes(m.bytes),
  ]);
  const rates = models[0].prompt ? ['Tokens a second', 'Speed-up', 'Prefill', 'Speed-up'] : ['FPS', 'Speed-up'];
  if (models[0].longContext) rates.push('After a long context', 'Speed-up');
  return paragraphs(
    renderTable([['Model', 'Median', '10th to 90th percentile', ...rates, 'Size'], ...rows]),
    escapeControlCharacters(
      `ONNX Runtime ${runtime}, ${formatCount(threads, 'thread')}, ${warmup} warm-up and ${formatCount(runs, 'timed run')}, ${describeShapes(models[0].shapes)}`,
    ),
  );
}

function describeVariant(
  { graphs, fidelity, passed }: NonNullable<ValidateResult['variants']>[number],
  isOneOfSeveral: boolean,
): string {
  const figures = describeHeadline(fidelity) ?? formatDb(findWorstOutput(fidelity.outputs)?.sqnr ?? 0);
  return graphs.join(', ') + (isOneOfSeveral ? `: ${passed ? '' : 'FAILED, '}${figures}` : '');
}

export function formatValidateSummary(result: ValidateResult): string {
  const { fidelity, accuracy, worst, checks, skipped, report, variants = [], mismatches = [] } = result;
  const classes = worst.some(({ fp32Class }) => fp32Class !== null);
  const rows = worst
    .slice(0, 5)
    .map((w) => [
      w.sample,
      formatDb(w.sqnr),
      w.cosine.toFixed(4),
      ...(classes ? [`${w.fp32Class} → ${w.int8Class}`] : []),
    ]);
  const top1 =
    accuracy &&
    `FP32 ${formatPercent(accuracy.fp32)}, INT8 ${formatPercent(accuracy.int8)} (top-1, on ${formatCount(accuracy.samples, 'labelled sample')})`;
  const graphs = variants.map((variant) => describeVariant(variant, variants.length > 1));
  return paragraphs(
    renderFields([
      ...answerFields(fidelity, '--data'),
      ...labelled('Graphs', graphs),
      ...labelled('Report', report),
      ...labelled('Preprocessing', describePreparation(result)),
      ['Samples', fidelity.samples + skippedNote(skipped)],
      ...labelled('', ranOnLines(fidelity)),
      ...labelled('Accuracy', top1),
    ]),
    renderTable(createFidelityTable(fidelity)),
    selectMeasuredOutputs(fidelity.outputs).length > 0 &&
      renderTable([['Disagree most', 'SQNR', 'Cosine', ...(classes ? ['Top class'] : [])], ...rows]),
    checks.map((check) => `${check.passed ? 'Passed' : 'FAILED'}: ${describeCheck(check)}`).join('\n'),
    checks.length > 0 && mismatches.map((mismatch) => escapeControlCharacters(`FAILED: ${mismatch}`)).join('\n'),
  );
}

function profileText({ totalMs, operators, layers }: Profile): string {
  const share = (time: number): string[] => [formatMs(time), formatPercent((100 * time) / (totalMs || 1))];
  return paragraphs(
    renderTable([
      ['Operator', 'Kernels', 'Time', 'Share'],
      ...operators.map((o) => [o.operator, String(o.count), ...share(o.ms)]),
    ]),
    renderTable([
      ['Slowest layers', 'Operator', 'Time', 'Share'],
      ...layers.slice(0, LISTED).map((l) => [l.name, l.operator, ...share(l.ms)]),
    ]),
  );
}

function runtimeFields({ kernels, saturatingLayers, faults }: NonNullable<InspectResult['runtime']>): Field[] {
  const risk = saturatingLayers.length
    ? [
        `${formatCount(saturatingLayers.length, 'layer')} can saturate, and give wrong sums, on x64 CPUs without VNNI:`,
        shortList(saturatingLayers),
      ]
    : ['safe: no integer layer can saturate'];
  return [
    ...labelled('Kernels', [describeKernels(kernels), countList(kernels.operators)]),
    ...labelled('Without VNNI', risk),
    ...labelled('Wrong values', ...faults.map(({ name, reason }) => `${name}: ${reason}`)),
  ];
}

const countList = (counts: Record<string, number>): string =>
  Object.entries(counts)
    .map(([name, n]) => `${n} ${name}`)
    .join(', ');

/** Some exporters name a size by the whole formula that gives it. */
const LONGEST_DIM = 32;
const shortDim = (dim: number | string | null): string => (String(dim).length > LONGEST_DIM ? '?' : String(dim ?? '?'));

function describeUse({ outputs, states }: NonNullable<InspectResult['use']>): string[] {
  const lines = outputs
    .filter(({ meaning }) => meaning !== 'state')
    .map((part) => {
      const { meaning, role, from, guessed } = part;
      if (meaning === 'unknown') return `${describeOutputSlice(part)}: not known`;
      return `${describeOutputSlice(part)}: ${role}, for --task ${meaning} (${guessed ? 'a guess from one made-up sample' : `from ${from}`})`;
    });
  const fedBack = states.map(({ input, output }) => `"${output}" as "${input}"`);
  return [
    ...lines,
    ...(states.length
      ? [`${formatCount(states.length, 'state')}, fed back: ${shortList(fedBack, LISTED_REGIONS)}`]
      : []),
  ];
}

function describeSpec({ family, from, parts }: ModelSpec): string[] {
  const roles = parts.length > 1 ? parts.map(({ path, role }) => `${path}: ${role}`) : [];
  return [`${family} (from: ${from})`, ...roles];
}

export function formatInspectSummary(result: InspectResult): string {
  const { path, bytes, opset, inputs, outputs, use, operators, layerBits, record, runtime, profile, spec } = result;
  const weights = Object.entries(result.weights).map(
    ([type, w]) =>
      `${type}: ${formatCount(w.values, 'value')} in ${formatCount(w.tensors, 'tensor')}, ${formatBytes(w.bytes)}`,
  );
  const onCpu = result.onCpu?.map(({ name, operator }) => `${name} (${operator})`);
  const blocks = layerBits.map(({ name, operator, bits, blockSize }) => [
    name,
    operator,
    `${bits}`,
    `${blockSize ?? '–'}`,
  ]);
  const tensor = ({ name, type, shape }: TensorInfo): string =>
    `${name}: ${type ?? 'unknown'}[${shape?.map(shortDim).join(', ') ?? '...'}]`;
  const fields = renderFields([
    ['Model', `${path}, ${formatBytes(bytes)}, opset ${opset}`],
    ...labelled('Family', spec ? describeSpec(spec) : []),
    ...labelled('Inputs', inputs.map(tensor)),
    ...labelled('Outputs', outputs.map(tensor)),
    ...labelled('Meaning', use ? describeUse(use) : ['not known, since the model does not run on made-up inputs']),
    ['Operators', countList(operators)],
    ...labelled('Weights', weights),
    ...labelled('Written by', record && `Kenosis ${record.version}, for target ${record.target}`),
    ...labelled('Preprocessing', record && describePreprocessing(record.preprocessing)),
    ...(runtime ? runtimeFields(runtime) : []),
    ...labelled('WebGPU', onCpu && `leaves ${shortList(onCpu) || 'no real work'} to the CPU`),
  ]);
  return paragraphs(
    fields,
    blocks.length > 0 && renderTable([['In blocks', 'Operator', 'Bits', 'Block'], ...blocks]),
    !!runtime?.floatLayers.length && renderTable(createFloatLayerTable(runtime.floatLayers)),
    profile && profileText(profile),
    ...(result.otherParts ?? []).map(formatInspectSummary),
  );
}
