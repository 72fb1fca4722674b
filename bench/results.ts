import type { AgreementSummary, Latency, OutputFidelity, Profile, TaskAgreement } from '../src/common/api/measures.js';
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
  /** Of Kenosis's default file. */
  profile?: Pick<Profile, 'totalMs' | 'outsideIntegerLayers' | 'operators'>;
  openvino?: OpenVinoRow[];
  web?: { tool: string; speedup: number; sqnr?: number }[];
}

export interface ModelResults extends PeerComparison {
  name: string;
  paper?: string;
  ablations: Ablation[];
}

export interface FolderRow extends Cost {
  tool: string;
  bytes: number;
  answers: TaskAgreement;
  /** Of one call. For a model that generates text that is one token, and a prompt has its own figure. */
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
