/* A carrier loop from liquid-dsp's oscillator, which gives the phase at each sample. */
#include <complex.h>
#include <liquid/liquid.h>

void track(const float complex *samples, float *phase, long count, float bandwidth) {
    nco_crcf oscillator = nco_crcf_create(LIQUID_NCO);
    nco_crcf_pll_set_bandwidth(oscillator, bandwidth);
    for (long n = 0; n < count; n++) {
        float complex mixed;
        nco_crcf_mix_down(oscillator, samples[n], &mixed);
        phase[n] = nco_crcf_get_phase(oscillator);
        /* The quadrature part is a faster detector than the angle, and as good in lock. */
        nco_crcf_pll_step(oscillator, cimagf(mixed));
        nco_crcf_step(oscillator);
    }
    nco_crcf_destroy(oscillator);
}
