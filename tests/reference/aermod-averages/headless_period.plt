* AERMOD (24142 ): Files without headers                                                    01/02/27
* AERMET ( 24142):                                                                          07:30:21
* MODELING OPTIONS USED:   NonDFAULT  CONC  FLAT  FLGPOL  RURAL
*         PLOT FILE OF PERIOD VALUES AVERAGED ACROSS   0 YEARS FOR SOURCE GROUP: MAIN    
*         FOR A TOTAL OF     4 RECEPTORS.
*         FORMAT: (3(1X,F13.5),3(1X,F8.2),2X,A6,2X,A8,2X,I8.8,2X,A8)                                                                                                                                                      
*        X             Y      AVERAGE CONC    ZELEV    ZHILL    ZFLAG    AVE     GRP      NUM HRS   NET ID
* ____________  ____________  ____________   ______   ______   ______  ______  ________  ________  ________
     -50.00000      45.00000      74.74921     0.00     0.00     1.80  PERIOD  MAIN      00000048  NET1    
      60.00000      45.00000      76.03739     0.00     0.00     1.80  PERIOD  MAIN      00000048  NET1    
      30.00000     -20.00000      75.33017     0.00     0.00     1.80  PERIOD  MAIN      00000048          
     120.00000      90.00000      28.48444     0.00     0.00     4.50  PERIOD  MAIN      00000048          
