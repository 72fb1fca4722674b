import type { Answers, Latency, OutputFidelity } from '../src/api/measures.js';
import type { Cost } from './harness.js';

export interface AblationRow extends Latency {
  bytes: number;
  nodes: number;
  fidelity?: OutputFidelity;
}

export interface Ablation {
  perTensor: boolean;
  pairs: number;
  fp32: AblationRow;
  fusionAware: AblationRow;
  naive: AblationRow;
}

export interface ToolRow extends Cost {
  tool: string;
  medianMs: number;
  speedup: number;
  bytes: number;
  floatConvs: number;
  /** The speed-up on two threads, and at a batch of eight where the model takes one. */
  twoThreads: number;
  batchOfEight?: number;
  fidelity?: OutputFidelity & { samples: number; answers: Answers };
}

export interface OpenVinoRow {
  tool: string;
  speedup: number;
  floatConvs: number;
  sqnr: number;
}

export interface PeerComparison {
  fp32: { medianMs: number; bytes: number };
  calibrationSamples: number;
  tools: ToolRow[];
  failed: string[];
  openvino?: OpenVinoRow[];
  web?: { tool: string; speedup: number; sqnr?: number }[];
}

export interface ModelResults extends PeerComparison {
  name: string;
  ablations: Ablation[];
}

/** What `run.ts` writes as results.json. */
export interface Results {
  machine: { cpu: string; cores: number; node: string; onnxruntime: string };
  peers: Record<string, string>;
  models: ModelResults[];
}
