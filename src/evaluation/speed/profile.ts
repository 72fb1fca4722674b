import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type Feed, type Session, type SessionOptions, withSession } from '../../backends/runtime/session.js';
import type { Profile } from '../../common/api/measures.js';
import { withScratchFolder } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import { INTEGER_CONV, INTEGER_MATMUL } from '../kernels/kernels.js';

export interface TraceEvent {
  name: string;
  dur: number;
  args?: { op_name?: string; node_index?: string; provider?: string; output_size?: string };
}

const RUNS = 21;
const WITHIN_MS = 3000;
const SUFFIX = '_kernel_time';

/** The runtime's profile of whatever `work` runs, as it writes it. */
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

/** Each run of each kernel. */
export function parseKernelEvents(profile: string): TraceEvent[] {
  return profile.split('\n').flatMap((line): TraceEvent[] => {
    try {
      return line.includes(SUFFIX) ? [JSON.parse(line.replace(/,\s*$/, ''))] : [];
    } catch {
      return [];
    }
  });
}

/** The runtime writes names into its JSON unescaped. */
function withPlainNames(graph: Graph): Graph {
  const plain = graph.clone();
  for (const node of plain.nodes()) node.name = encodeURIComponent(node.name);
  return plain;
}

/** In bytes. A smaller result is shape arithmetic, which belongs on the CPU. */
const REAL_WORK = 2 ** 14;

/** The nodes that WebGPU leaves to the CPU on one call. */
export async function findCpuFallbacks(graph: Graph, feed: Feed): Promise<{ name: string; operator: string }[]> {
  const profile = await recordProfile(withPlainNames(graph), { provider: 'webgpu' }, (session) => session.run(feed));
  return parseKernelEvents(profile)
    .filter(({ args }) => args?.provider?.startsWith('CPU') && Number(args.output_size) > REAL_WORK)
    .map(({ name, args }) => ({ name: decodeName(name.slice(0, -SUFFIX.length)), operator: String(args?.op_name) }));
}

async function trace(graph: Graph, feed: Feed, job: Job): Promise<TraceEvent[]> {
  const runAll = async (session: Session): Promise<void> => {
    const start = performance.now();
    for (let run = 0; run < RUNS && (run < 3 || performance.now() - start < WITHIN_MS); run++) {
      await job.reportProgress('Profiling', run, RUNS);
      await session.run(feed);
    }
  };
  return parseKernelEvents(await recordProfile(withPlainNames(graph), {}, runAll));
}

function decodeName(name: string): string {
  try {
    return decodeURIComponent(name.replace(/_token_\d+$/, ''));
  } catch {
    return name;
  }
}

export async function profileKernels(graph: Graph, feed: Feed, job: Job): Promise<Profile> {
  const runs = new Map<string, { name: string; operator: string; times: number[] }>();
  for (const { name, dur, args } of await trace(graph, feed, job)) {
    if (!args?.op_name || !name.endsWith(SUFFIX)) continue;
    const key = `${args.node_index} ${name}`;
    const entry = runs.get(key) ?? {
      name: decodeName(name.slice(0, -SUFFIX.length)),
      operator: args.op_name,
      times: [],
    };
    runs.set(key, entry);
    entry.times.push(dur / 1000);
  }
  const layers = [...runs.values()]
    .map(({ name, operator, times }) => ({ name, operator, ms: times.sort((a, b) => a - b)[times.length >> 1] }))
    .sort((a, b) => b.ms - a.ms);
  const operators = [...new Set(layers.map(({ operator }) => operator))]
    .map((operator) => {
      const times = layers.filter((layer) => layer.operator === operator).map(({ ms }) => ms);
      return { operator, count: times.length, ms: sum(times) };
    })
    .sort((a, b) => b.ms - a.ms);
  const totalMs = sum(operators.map(({ ms }) => ms));
  const outside = operators.filter(({ operator }) => !INTEGER_CONV.test(operator) && !INTEGER_MATMUL.test(operator));
  const outsideIntegerLayers = (100 * sum(outside.map(({ ms }) => ms))) / (totalMs || 1);
  return { totalMs, outsideIntegerLayers, operators, layers };
}

/** Why a quantized model is no faster, in a phrase. */
export function describeLargestCost({ totalMs, operators }: Profile): string {
  if (totalMs < 0.2) return 'the model is so small that fixed costs outweigh its arithmetic';
  const conversions = operators.filter(({ operator }) => /^(Quantize|Dequantize)Linear$/.test(operator));
  const costs = [
    { what: 'converting between float and integers', ms: sum(conversions.map(({ ms }) => ms)) },
    ...operators
      .filter((entry) => !conversions.includes(entry))
      .map(({ operator, count, ms }) => ({ what: `${count} ${operator} kernel(s)`, ms })),
  ];
  const { what, ms } = costs.reduce((a, b) => (b.ms > a.ms ? b : a));
  return `${Math.round((100 * ms) / totalMs)} % of its time goes to ${what}`;
}
