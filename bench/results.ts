// The types of results.json. Their member names are its keys. A peer is another quantizer, and every speed-up is over FP32.

import type { AgreementSummary, Latency, OutputFidelity, Profile, TaskAgreement } from '../src/common/api/measures.js';
import type { Cost } from './harness.js';

export interface AblationRow extends Latency {
  bytes: number;
  nodes: number;
  fidelity?: OutputFidelity;
}

export interface Ablation {
  perTensor: boolean;
  /** The number of extra Q/DQ pairs in the naive model. */
  pairs: number;
  fp32: AblationRow;
  fusionAware: AblationRow;
  naive: AblationRow;
}

/** One tool's result on a model of one graph. */
export interface ToolRow extends Cost {
  tool: string;
  medianMs: number;
  speedup: number;
  bytes: number;
  floatConvs: number;
  /** The speed-up on two threads, and at a batch of eight where the model takes one. */
  twoThreads: number;
  batchOfEight?: number;
  fidelity?: OutputFidelity & { samples: number; answers: AgreementSummary };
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
  /** The kernel profile of Kenosis's default file. */
  profile?: Pick<Profile, 'totalMs' | 'outsideIntegerLayers' | 'operators'>;
  openvino?: OpenVinoRow[];
  web?: { tool: string; speedup: number; sqnr?: number }[];
}

export interface ModelResults extends PeerComparison {
  name: string;
  paper?: string;
  ablations: Ablation[];
}

/** One tool's result on a model's folder. */
export interface FolderRow extends Cost {
  tool: string;
  bytes: number;
  answers: TaskAgreement;
  /** The speed-up of one call. For a model that generates text that is one token, and a prompt has its own figure. */
  speedup: number;
  promptSpeedup?: number;
}

export interface FolderResults {
  name: string;
  fp32Bytes: number;
  samples: number;
  tools: FolderRow[];
  failed: string[];
}

/** What `run.ts` writes as results.json. */
export interface Results {
  machine: { cpu: string; cores: number; vnni: boolean | null; node: string; onnxruntime: string };
  peers: Record<string, string>;
  models: ModelResults[];
  folders: FolderResults[];
}
