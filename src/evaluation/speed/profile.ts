/** Runs ONNX Runtime's profiler, and reads from its trace how long each kernel takes and which execution provider runs it. */

import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type NamedTensors, type Session, type SessionOptions, withSession } from '../../backends/runtime/session.js';
import type { Profile } from '../../common/api/measures.js';
import { withScratchFolder } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import { INTEGER_CONV, INTEGER_MATMUL } from '../kernels/kernels.js';

/** One event of the profiler's trace, which is in the Chrome trace format. */
export interface TraceEvent {
  name: string;
  /** The duration in microseconds. */
  dur: number;
  args?: { op_name?: string; node_index?: string; provider?: string; output_size?: string };
}

/** The fewest and the most model runs in one CPU profile. */
const MIN_RUNS = 3;
const MAX_RUNS = 21;
/** Profiling stops after this long, but not before `MIN_RUNS` runs. */
const TIME_LIMIT_MS = 3000;
/** The suffix that the profiler adds to a node's name for the event of running its kernel. */
const KERNEL_EVENT_SUFFIX = '_kernel_time';
/**
 * On WebGPU, a node that runs on the CPU and has a result up to this size is taken for shape arithmetic. The runtime
 * places that on the CPU on purpose, so it is not reported as a fallback.
 */
const MAX_SHAPE_RESULT_BYTES = 2 ** 14;
/** Below this latency, per-call overhead outweighs the arithmetic. */
const TINY_MODEL_MS = 0.2;

/** Profiles whatever `work` runs on a single-threaded session, and returns the text of the trace file. */
export function recordProfile(
  graph: Graph,
  options: SessionOptions,
  work: (session: Session) => Promise<unknown>,
): Promise<string> {
  return withScratchFolder(async (folder) => {
    await withSession(graph, { ...options, threads: 1, profilePrefix: join(folder, 'profile') }, async (session) => {
      await work(session);
      session.endProfiling();
    });
    const [file] = await readdir(folder);
    return readFile(join(folder, file), 'utf8');
  });
}

/** Returns one event for each run of each kernel. The trace is parsed line by line, so that a malformed event loses only itself. */
export function parseKernelEvents(trace: string): TraceEvent[] {
  return trace.split('\n').flatMap((line): TraceEvent[] => {
    try {
      return line.includes(KERNEL_EVENT_SUFFIX) ? [JSON.parse(line.replace(/,\s*$/, ''))] : [];
    } catch {
      return [];
    }
  });
}

/** Returns a copy of the graph with percent-encoded node names, because the profiler writes names into its JSON unescaped. */
function encodeNodeNames(graph: Graph): Graph {
  const encoded = graph.clone();
  for (const node of encoded.nodes()) node.name = encodeURIComponent(node.name);
  return encoded;
}

/** Recovers a node's name from its kernel event. The runtime appends `_token_<n>` to the names of nodes that it creates. */
function decodeNodeName(event: TraceEvent): string {
  const encodedName = event.name.slice(0, -KERNEL_EVENT_SUFFIX.length);
  try {
    return decodeURIComponent(encodedName.replace(/_token_\d+$/, ''));
  } catch {
    return encodedName;
  }
}

/**
 * Runs a graph once on WebGPU, and returns the nodes that fell back to the CPU, except those with a result of at most
 * `MAX_SHAPE_RESULT_BYTES`.
 */
export async function findCpuFallbacks(
  graph: Graph,
  feed: NamedTensors,
): Promise<{ name: string; operator: string }[]> {
  const trace = await recordProfile(encodeNodeNames(graph), { provider: 'webgpu' }, (session) => session.run(feed));
  return parseKernelEvents(trace)
    .filter(({ args }) => args?.provider?.startsWith('CPU') && Number(args.output_size) > MAX_SHAPE_RESULT_BYTES)
    .map((event) => ({ name: decodeNodeName(event), operator: String(event.args?.op_name) }));
}

/** Runs a graph repeatedly on the CPU, and returns the kernel events of all runs. */
async function recordKernelEvents(graph: Graph, feed: NamedTensors, job: Job): Promise<TraceEvent[]> {
  const runRepeatedly = async (session: Session): Promise<void> => {
    const start = performance.now();
    for (let run = 0; run < MAX_RUNS; run++) {
      if (run >= MIN_RUNS && performance.now() - start >= TIME_LIMIT_MS) break;
      await job.reportProgress('Profiling', run, MAX_RUNS);
      await session.run(feed);
    }
  };
  return parseKernelEvents(await recordProfile(encodeNodeNames(graph), {}, runRepeatedly));
}

/** Returns the median time of each kernel, with the slowest first. The public `Profile` lists these as `layers`. */
function computeKernelMedians(events: readonly TraceEvent[]): Profile['layers'] {
  const kernels = new Map<string, { name: string; operator: string; timesMs: number[] }>();
  for (const event of events) {
    const { name, dur: microseconds, args } = event;
    if (!args?.op_name || !name.endsWith(KERNEL_EVENT_SUFFIX)) continue;
    const key = `${args.node_index} ${name}`;
    const kernel = kernels.get(key) ?? { name: decodeNodeName(event), operator: args.op_name, timesMs: [] };
    kernels.set(key, kernel);
    kernel.timesMs.push(microseconds / 1000);
  }
  const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1];
  return [...kernels.values()]
    .map(({ name, operator, timesMs }) => ({ name, operator, ms: median(timesMs) }))
    .sort((a, b) => b.ms - a.ms);
}

/** Profiles a graph on one CPU thread, and returns the time of each kernel and of each operator type. */
export async function profileKernels(graph: Graph, feed: NamedTensors, job: Job): Promise<Profile> {
  const kernels = computeKernelMedians(await recordKernelEvents(graph, feed, job));
  const operators = [...new Set(kernels.map(({ operator }) => operator))]
    .map((operator) => {
      const timesMs = kernels.filter((kernel) => kernel.operator === operator).map(({ ms }) => ms);
      return { operator, count: timesMs.length, ms: sum(timesMs) };
    })
    .sort((a, b) => b.ms - a.ms);
  const totalMs = sum(operators.map(({ ms }) => ms));
  // The *integer layers* are the integer Conv and MatMul kernels.
  const operatorsOutsideIntegerLayers = operators.filter(
    ({ operator }) => !INTEGER_CONV.test(operator) && !INTEGER_MATMUL.test(operator),
  );
  const percentOutsideIntegerLayers = (100 * sum(operatorsOutsideIntegerLayers.map(({ ms }) => ms))) / (totalMs || 1);
  return { totalMs, outsideIntegerLayers: percentOutsideIntegerLayers, operators, layers: kernels };
}

/** Returns a phrase that tells the user why a quantized model is no faster: the kind of work that takes most of its time. */
export function describeLargestCost({ totalMs, operators }: Profile): string {
  if (totalMs < TINY_MODEL_MS) return 'the model is so small that fixed costs outweigh its arithmetic';
  const conversions = operators.filter(({ operator }) => /^(Quantize|Dequantize)Linear$/.test(operator));
  const costs = [
    { description: 'quantizing and dequantizing activations', ms: sum(conversions.map(({ ms }) => ms)) },
    ...operators
      .filter((entry) => !conversions.includes(entry))
      .map(({ operator, count, ms }) => ({ description: `${count} ${operator} kernel(s)`, ms })),
  ];
  const largest = costs.reduce((a, b) => (b.ms > a.ms ? b : a));
  return `${Math.round((100 * largest.ms) / totalMs)}% of its time goes to ${largest.description}`;
}
